"""Time zones as exports abbreviate them."""

import re

_NAMES = {
    "+00": "Z UT UTC GMT WET",
    "+01": "CET WEST WAT MEZ",
    "+02": "CEST EET SAST CAT MESZ",
    "+03": "EEST MSK EAT",
    "+05": "PKT",
    "+07": "WIB ICT",
    "+08": "SGT HKT AWST PHT",
    "+09": "JST KST",
    "+09:30": "ACST",
    "+10": "AEST",
    "+10:30": "ACDT",
    "+11": "AEDT",
    "+12": "NZST",
    "+13": "NZDT",
    "-03": "BRT ART",
    "-04": "EDT",
    "-05": "EST CDT",
    "-06": "MDT",
    "-07": "MST PDT",
    "-08": "PST AKDT",
    "-09": "AKST",
    "-10": "HST",
}
_OFFSETS = {name: hours for hours, names in _NAMES.items() for name in names.split()}
_AMBIGUOUS = ("CST", "IST", "BST", "AST", "ADT", "GST", "SST")  # CST is Chicago's and China's


def offset(name: str, hours: str) -> str:
    """As ISO 8601 writes it, from a zone's name or from hours such as `+1`; blank for neither."""
    if name and name.upper() not in _OFFSETS:
        doubt = "names several zones" if name.upper() in _AMBIGUOUS else "is unknown"
        raise ValueError(
            f"has the zone {name}, which {doubt}; replace it with an offset like +01:00"
        )
    return _OFFSETS[name.upper()] if name else re.sub(r"^(.)(\d(:?\d\d)?)$", r"\g<1>0\2", hours)
