"""These limits bound what a reader accepts. `docs/readings.md` lists them beside those of a run."""

from importlib.util import find_spec

from mhe_traffic.core.errors import InputError, install_hint

MAX_ROWS = 30_000_000  # kept from all the files of one read
MAX_NAMES = 3_000_000  # distinct values in a column of text
MAX_COLUMNS = 20_000
MAX_LINE_BYTES = 2**20
MAX_UNPACKED_BYTES = 20 * 2**30
# Traffic data compresses to about a tenth. The ratio is not limited up to `SMALL_BYTES`.
MAX_PACKING_RATIO = 200
SMALL_BYTES = 32 * 2**20
MAX_HELD_BYTES = 2**30  # a workbook or a pipe, which is held in memory whole
MAX_SHEET_CELLS = 50_000_000
MAX_SETTINGS_BYTES = 20 * 2**20
MAX_FIELD_LINES = 20_000_000


def need_parquet(name: object) -> None:
    """Refuse the Parquet file `name` unless pyarrow is installed."""
    if find_spec("pyarrow") is None:
        raise InputError(f"{name} is Parquet, which needs pyarrow: {install_hint('parquet')}")
