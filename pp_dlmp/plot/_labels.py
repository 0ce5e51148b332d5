"""Users' names as labels that matplotlib shows as they are."""

from matplotlib import font_manager, rcParams

from .._inputs.series.horizon import Horizon

_LONGEST = 30


def plain(name: object) -> str:
    """Return "" for a name that the fonts would draw as boxes."""
    text = " ".join(str(name).split())
    if len(text) > _LONGEST:
        text = text[: _LONGEST - 3] + "..."
    if not _is_drawable(text):
        return ""
    return " " * text.startswith("_") + as_text(text)  # legends skip a label that starts with _


def as_text(text: str) -> str:
    """Two $ would start mathtext."""
    return text.replace("$", r"\$")


def _is_drawable(text: str) -> bool:
    if text.isascii():
        return text.isprintable()
    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    return all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in text)


def at_step(horizon: Horizon, position: int) -> str:
    time = "" if horizon.start is None else f" ({horizon.index[position]:%Y-%m-%d %H:%M})"
    return f"at step {position}{time}"
