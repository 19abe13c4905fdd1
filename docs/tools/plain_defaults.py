"""Makes the Python reference show the value of a default such as `Request.max_iter`, and not its name."""

import griffe

from gipca_dask._fitting.request import Request


class PlainDefaults(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            owner, _, field = str(parameter.default).partition(".")
            if owner == "Request":
                parameter.default = repr(getattr(Request, field))
