"""A Griffe extension for the Python reference."""

import griffe

from gipca_dask._model.request import Request


class ReadableReference(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        """Show the value of a default such as `Request.max_iter`, and not its name."""
        for parameter in func.parameters:
            owner, _, field = str(parameter.default).partition(".")
            if owner == "Request":
                parameter.default = repr(getattr(Request, field))
