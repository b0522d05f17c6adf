"""All pictures are made and saved in the same way."""

import logging
import warnings
from pathlib import Path

from matplotlib import font_manager
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.text import Text

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file


def new_figure(title: str, width_in: float, height_in: float) -> Figure:
    """Return a figure that needs no display. Its title may be any text: `$` starts no formula."""
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def check_picture_name(path: PathLike | None) -> None:
    """Raise an `InputError` if the path's suffix is no picture format."""
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")


def saved(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a `path`, and return it."""
    check_picture_name(path)
    if path is not None:
        if missing := _choose_fonts(figure):
            logging.getLogger("mhe_traffic").warning(
                "No installed font has the letters %s, so %s shows boxes; install one that has.",
                missing,
                path,
            )
        with whole_file(path) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            figure.savefig(scratch, dpi=110)
    return figure


def _choose_fonts(figure: Figure) -> str:
    """Add installed fonts for the letters that the usual one lacks, and return some that no font has."""
    texts = figure.findobj(Text)
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = letters - _letters_of(font_manager.findfont(font_manager.FontProperties()))
    families = []
    for font in font_manager.fontManager.ttflist:
        # Matplotlib's last resort has a box for every letter.
        if missing and not font.name.startswith("Last Resort") and missing & _letters_of(font.fname):
            families.append(font.name)
            missing -= _letters_of(font.fname)
    if families:
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return "".join(sorted(missing)[:12])


def _letters_of(font_file: str) -> set[str]:
    return set(map(chr, font_manager.get_font(font_file).get_charmap()))
