"""A Griffe extension that tidies what mkdocstrings reads from the source."""

import griffe


class Tidy(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """Show the default of a `Recipe`'s setting, not the call that declares it."""
        if isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "_setting":
            attr.value = attr.value.arguments[0]
