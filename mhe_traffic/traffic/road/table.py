"""The base of every table in a road file."""

from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

# For a choice among words, as in `Annotated[Literal["on", "off"], ANY_CASE]`.
ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


def plain_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def with_plain_keys(keys: Any) -> Any:
    """A dictionary with its keys spelt as the tables do. Anything else is left for them to refuse."""
    if not isinstance(keys, dict):
        return keys
    plain = [plain_key(key) for key in keys]
    if len(set(plain)) < len(plain):
        raise ValueError(f"{max(plain, key=plain.count)!r} is given in two spellings; keep to one")
    return dict(zip(plain, keys.values(), strict=True))


class Table(BaseModel):
    """Valid once built, and never changed. An unknown key is an error, but letter case does not matter."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, keys: Any) -> Any:
        return with_plain_keys(keys)

    def given(self) -> dict[str, Any]:
        """The values that were stated, not left to their defaults."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def changed(self, **values: Any) -> Self:
        """A checked copy with other values."""
        return type(self)(**{**self.given(), **values})
