"""A Griffe extension that shows a model's fields as its constructor's arguments."""

import ast
from typing import Any

import griffe


class FieldSignatures(griffe.Extension):
    def on_class_members(self, *, node: Any, cls: griffe.Class, **_: Any) -> None:
        if "__init__" in cls.members:
            return
        parameters = [
            griffe.Parameter(
                field.target.id,
                annotation=ast.unparse(field.annotation),
                kind=griffe.ParameterKind.positional_or_keyword,
                default=default,
            )
            for field in getattr(node, "body", ())
            if isinstance(field, ast.AnnAssign) and (default := _default(field.value))
        ]
        if parameters:
            signature = griffe.Parameters(griffe.Parameter("self"), *parameters)
            cls.set_member(
                "__init__", griffe.Function("__init__", parameters=signature)
            )


def _default(value: ast.expr | None) -> str | None:
    """The default in a call of `option` or `eqx.field`."""
    if not isinstance(value, ast.Call):
        return None
    named = [keyword.value for keyword in value.keywords if keyword.arg == "default"]
    return next(map(ast.unparse, [*value.args, *named]), None)
