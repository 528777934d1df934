"""The report as one HTML file, which holds everything and requests nothing."""

from html import escape

from pymc_inla_sem.reports.document.content import Chapters, Code, Part, Picture, Reference
from pymc_inla_sem.reports.layout import html_caption, html_note
from pymc_inla_sem.reports.names import printable

_STYLE = """
body { font: 11pt/1.45 Georgia, "Times New Roman", serif; color: #111; background: #fff; max-width: 50em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em } h2 { font-size: 1.3em; margin: 1.7em 0 .5em } h3 { font-size: 1.1em; margin: 1.5em 0 0 }
h4 { font-size: 1em; font-style: italic; font-weight: normal; margin: 1.2em 0 .3em }
table { border-collapse: collapse; border-top: 1px solid #111; border-bottom: 1px solid #111; margin: .3em 0 1em;
  font: 9.5pt/1.35 Arial, Helvetica, sans-serif }
th { border-bottom: 1px solid #111; font-weight: normal }
th, td { padding: .15em .65em; text-align: right; vertical-align: top; white-space: nowrap }
th[style], td[style] { white-space: normal; overflow-wrap: anywhere; min-width: 5em }
pre { font-size: 9.5pt; background: #f4f4f4; padding: .7em 1em; white-space: pre-wrap }
figure { margin: 1em 0 } svg { max-width: 100%; height: auto }
section { overflow-x: auto } h4 strong { display: block; font-style: normal }
.note { font-size: 9.5pt; margin-top: -.6em } .italic { font-style: italic } .bold { font-weight: bold }
#warnings p { border-left: 3px solid #b2182b; padding-left: .7em }
#references p { padding-left: 2em; text-indent: -2em }
@page { margin: 2cm }
@media print { body { margin: 0; padding: 0; max-width: none } svg { max-height: 21cm } section { overflow: visible }
  h2, h3, h4 { break-after: avoid } p, tr, figure, pre { break-inside: avoid } }
"""


def web_page(title: str, chapters: Chapters) -> bytes:
    body = "\n".join(_chapter(name, parts) for name, parts in chapters.items())
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8"/>
<meta name="viewport" content="width=device-width, initial-scale=1"/>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'"/>
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
</body>
</html>
"""
    return printable(page).encode()


def _chapter(name: str, parts: list[Part]) -> str:
    content = "\n".join(map(_html, parts))
    return f'<section id="{name.lower().replace(" ", "-")}">\n<h2>{name}</h2>\n{content}\n</section>'


def _html(part: Part) -> str:
    match part:
        case Code(content):
            return f"<pre>{escape(content)}</pre>"
        case Reference(before, italic, after):
            return f"<p>{escape(before)}<i>{escape(italic)}</i>{escape(after)}</p>"
        case Picture(number, title, note, content):
            drawing = "<svg" + content.decode().partition("<svg")[2]
            return f"{html_caption(f'Figure {number}', title)}<figure>{drawing}</figure>{html_note(note)}"
        case _:
            return part.html()
