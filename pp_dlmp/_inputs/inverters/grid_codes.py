"""The default curves of grid codes. docs/reference/market_rules.md names the source of each."""

import math
import re

Points = tuple[tuple[float, float], ...]  # with rising first members; empty for no curve
_VDE, _IEEE, _AS = "VDE-AR-N 4105", "IEEE 1547", "AS/NZS 4777.2"
_VDE_SMALL_MVA = 0.0046


def _vde(cos_phi: float) -> dict[str, Points]:
    q = math.sqrt(1 - cos_phi**2)
    return {
        "volt_var": ((0.93, q), (0.97, 0.0), (1.03, 0.0), (1.07, -q)),
        "power_factor": ((0.5, 1.0), (1.0, -cos_phi)),
    }


def _in_volts(
    corners: tuple[int, ...], feeds: float, absorbs: float, falls: tuple[int, int]
) -> dict[str, Points]:
    return {
        "volt_var": tuple(zip(corners, (feeds, 0.0, 0.0, -absorbs), strict=True)),
        "volt_watt": tuple(zip(falls, (1.0, 0.2), strict=True)),
    }


CODES: dict[str, dict[str, Points]] = {
    _VDE: _vde(0.9),
    _IEEE: {
        "volt_var": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
        "volt_watt": ((1.06, 1.0), (1.1, 0.2)),
    },
    f"{_IEEE} category A": {"volt_var": ((0.9, 0.25), (1.1, -0.25))},
    _AS: _in_volts((207, 220, 240, 258), 0.44, 0.6, (253, 260)),
    f"{_AS} Australia B": _in_volts((205, 220, 235, 255), 0.3, 0.4, (250, 260)),
    f"{_AS} Australia C": _in_volts((215, 230, 240, 255), 0.44, 0.6, (253, 260)),
}
_ALIASES = {f"{_IEEE} category B": _IEEE, f"{_AS} Australia A": _AS}
KNOWN = ", ".join(map(repr, CODES))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


_BY_LETTERS = {_letters(name): _ALIASES.get(name, name) for name in (*CODES, *_ALIASES)}


def code_named(text: str) -> str | None:
    return _BY_LETTERS.get(_letters(text))


def default_curve(code: str, kind: str, sn_mva: float, vn_kv: float) -> Points:
    """Return a code's curve for an inverter of this rating, at a bus of this nominal voltage."""
    points = (_vde(0.95) if code == _VDE and sn_mva <= _VDE_SMALL_MVA else CODES[code])[kind]
    if not code.startswith(_AS):
        return points
    # The same 230 V grid is modelled with 400, 415 or 433 V as 1 pu.
    volts = 1e3 * vn_kv / math.sqrt(3) if 0.35 <= vn_kv <= 0.45 else 230.0
    return tuple((x / volts, y) for x, y in points)
