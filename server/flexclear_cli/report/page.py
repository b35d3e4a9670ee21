"""One HTML file that holds its data, its script and Plotly.

Users' text reaches the page only as packed JSON, which the script shows as text nodes.
"""

import base64
import gzip
import html
import json
from collections.abc import Iterable
from importlib.resources import files
from string import Template
from typing import Any

from flexclear_cli.report.listing import Listing
from flexclear_cli.report.plots import TEMPLATE, Json

_MOST_ROWS = 20_000
# They are joined into one module, which the last of them starts.
_SCRIPTS = ("cards.js", "redispatch.js", "map.js", "sliders.js", "page.js")


def page_html(title: str, **content: Any) -> str:
    """`content` has the keys that `assets/page.js` reads."""
    from plotly.offline import get_plotlyjs

    def asset(name: str) -> str:
        return (files(__package__) / "assets" / name).read_text("utf-8")

    has_plots = content.get("periods") or any(each["figures"] for each in content["sections"])
    return Template(asset("page.html")).substitute(
        title=html.escape(title),
        style=asset("page.css"),
        plotly=get_plotlyjs() if has_plots else "",
        script="\n".join(map(asset, _SCRIPTS)),
        content=packed({"title": title, "template": TEMPLATE, **content}),
    )


def packed(content: Json) -> str:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def section(
    title: str, figures: Iterable[Json | None] = (), listings: Iterable[Listing] = ()
) -> Json:
    return {
        "title": title,
        "figures": [figure for figure in figures if figure],
        "tables": [_table(listing) for listing in listings if listing.rows],
    }


def _table(listing: Listing) -> Json:
    count = min(len(listing.rows), _MOST_ROWS)
    is_long = count > 50
    return {
        "title": listing.title,
        "header": listing.header,
        "numeric": listing.numeric,
        "rows": listing.top(count, ranked=is_long),
        "order": listing.ranking if is_long else "",
        "note": f"{listing.omission(count)} {listing.note}".strip(),
    }
