"""A Griffe extension that mends two things in the Python reference."""

import re

import griffe

from gipca_dask._model.request import Request

SHARED_ENTRY = re.compile(r"^(\w+), ([\w, ]+)\n((?:    .*(?:\n|\Z))+)", re.MULTILINE)


class ReadableReference(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Parameters that share an entry would each repeat it, with the type and default of the first."""

        def separate(entry):
            first, others, text = entry.groups()
            pointers = "".join(f"{name}\n    See `{first}`.\n" for name in others.split(", "))
            return f"{first}\n{text.rstrip()}\n{pointers}"

        if obj.docstring:
            obj.docstring.value = SHARED_ENTRY.sub(separate, obj.docstring.value)

    def on_function_instance(self, *, func, **_):
        """Show the value of a default such as `Request.max_iter`, and not its name."""
        for parameter in func.parameters:
            owner, _, field = str(parameter.default).partition(".")
            if owner == "Request":
                parameter.default = repr(getattr(Request, field))
