"""Every table of a road file is checked in the same way."""

from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

# For a choice among words, as in `Annotated[Literal["on", "off"], ANY_CASE]`.
ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


def plain_key(key: object) -> str:
    """Spell a key as the tables do."""
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def with_plain_keys(keys: Any) -> Any:
    """Spell a dictionary's keys as the tables do. Anything else is left for them to refuse."""
    if not isinstance(keys, dict):
        return keys
    plain = [plain_key(key) for key in keys]
    if len(set(plain)) < len(plain):
        raise ValueError(f"{max(plain, key=plain.count)!r} is given in two spellings; keep to one")
    return dict(zip(plain, keys.values(), strict=True))


class Table(BaseModel):
    """A table is valid once built, and never changed. An unknown key is an error, in any letter case."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, keys: Any) -> Any:
        return with_plain_keys(keys)

    def given(self) -> dict[str, Any]:
        """Return the values that were stated, and not left to their defaults."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def changed(self, **values: Any) -> Self:
        """Return a checked copy with other values."""
        return type(self)(**{**self.given(), **values})
