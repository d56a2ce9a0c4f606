"""One option of a method: its type, default, bounds and help."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .. import _checks


@dataclass(frozen=True)
class Option:
    """A keyword that `denoise` passes on to a method, or that the command takes as --option NAME=VALUE."""

    name: str
    help: str
    kind: type = float  # float, int, bool or str
    default: Any = None  # None if it follows the image, or is off
    bounds: Mapping[str, float] = field(default_factory=dict)  # the keywords of `_checks.number`
    choices: tuple[str, ...] = ()  # words that it takes, perhaps besides numbers
    also: tuple[Any, ...] = ()  # other types that it takes, which the method itself checks
    per_pixel: bool = False  # whether it also takes an array of the image's spatial shape
    only_with: tuple[str, tuple[str, ...]] | None = None  # another option, and the values with which this one applies

    def checked(self, value: Any) -> Any:
        """Return a user's value as this option's type, or raise an error that says what is wanted."""
        if self.kind is bool or isinstance(value, self.also):
            return value
        if self.kind is str or (self.choices and isinstance(value, str)):
            return _checks.choice(self.name, value, self.choices)
        if self.kind is int:
            return _checks.integer(self.name, value, at_least=self.bounds.get("at_least"))
        return _checks.number(self.name, value, **self.bounds)

    def describe(self) -> str:
        """Its help, then the values that it takes and its default."""
        facts = [f"{words.replace('_', ' ')} {bound:g}" for words, bound in self.bounds.items()]
        if self.choices:
            facts.append(" or ".join(self.choices))
        if self.default is not None:
            facts.append(f"default {self.default}")
        if self.only_with:
            other, values = self.only_with
            facts.append(f"with {other} {' or '.join(values)}")
        if not facts:
            return self.help
        return f"{self.help} ({'; '.join(facts)})"
