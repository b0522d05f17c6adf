"""The base of every table in a road file."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """Valid once built, and never changed. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def given(self) -> dict[str, Any]:
        """The values that were stated, not left to their defaults."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def changed(self, **values: Any) -> Self:
        """A checked copy with other values."""
        return type(self)(**{**self.given(), **values})
