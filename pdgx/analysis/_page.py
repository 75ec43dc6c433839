"""One HTML page that holds its own pictures. Every text is escaped, and the page may load and run nothing."""

import base64
import html
import io
from collections.abc import Iterable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
nav a { margin-right: 1rem; white-space: nowrap; color: #1f5fa8 }
figure { margin: 1rem 0 }
figcaption { color: #4a5561; font-size: .92rem }
img { max-width: 100%; height: auto }
table { border-collapse: collapse; font-size: .92rem }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap; font-weight: 600 }
.note { background: #fff6dd; border-left: 4px solid #e0a800; padding: .3rem .8rem }
"""
_DOTS_PER_INCH, _SHOWN_PER_INCH = 130, 100


def _text(text: str) -> str:
    return html.escape("".join(each if each.isprintable() else " " for each in text))


@dataclass
class Section:
    """A heading and what stands under it."""

    title: str
    parts: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a warning, or the reason that something is missing."""
        if (note := f'<p class="note">{_text(text)}</p>') not in self.parts:
            self.parts.append(note)

    def table(self, rows: Iterable[tuple[str, str]]) -> None:
        """Add names with their values."""
        cells = "".join(f"<tr><th>{_text(name)}</th><td>{_text(value)}</td></tr>\n" for name, value in rows)
        self.parts.append(f"<table>\n{cells}</table>")

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a picture."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        width = round(figure.get_figwidth() * _SHOWN_PER_INCH)
        self.parts.append(
            f'<figure><img alt="{_text(self.title)}" width="{width}" src="{source}">\n'
            f"<figcaption>{_text(caption)}</figcaption></figure>"
        )


def render(title: str, sections: list[Section]) -> str:
    """The whole page."""
    links = " ".join(f'<a href="#s{number}">{_text(each.title)}</a>' for number, each in enumerate(sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{_text(title)}</h1>\n<nav>{links}</nav>",
    ]
    for number, section in enumerate(sections):
        lines += [f'<h2 id="s{number}">{_text(section.title)}</h2>', *section.parts]
    return "\n".join([*lines, "</body>\n</html>\n"])
