"""MkDocs hook: turn `$...$` and `$$...$$` into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert

# As pymdownx.arithmatex marks them. It knows which dollar signs are code or plain text.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FUNCTION = re.compile(r"<mi>(log|exp)</mi>")
UNKNOWN_COMMAND = re.compile(r"\\[A-Za-z]+")


def typeset(marked):
    tag, latex = marked.groups()
    while (unescaped := html.unescape(latex)) != latex:  # a block is escaped twice
        latex = unescaped
    latex = latex.strip().replace("{aligned}", "{align*}")  # the converter knows only the second
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := UNKNOWN_COMMAND.search(mathml):
        raise ValueError(f"{unknown[0]} cannot be typeset, in: {latex}")
    mathml = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)  # or "log N" runs together
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content, **_):
    return MARKED.sub(typeset, content)
