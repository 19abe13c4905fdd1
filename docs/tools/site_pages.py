"""MkDocs hooks: bring in the files from outside docs/, and write the command reference from the parser.

Links in the Markdown are relative to the repository, so that they work there too. Here they are turned into
links within the site, which MkDocs then checks.
"""

import argparse
import html
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

from gipca_dask._cli.main import build_parser

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = ("README.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff", "examples/*", "deploy/*/*")
LANGUAGES = {".py": "python", ".sh": "bash", ".sbatch": "bash", ".yaml": "yaml", ".cff": "yaml"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")
FENCED = re.compile(r"(^```.*?^```)", re.MULTILINE | re.DOTALL)


def outside_files():
    paths = (path for pattern in OUTSIDE for path in ROOT.glob(pattern) if path.is_file())
    return [path.relative_to(ROOT).as_posix() for path in paths]


def place_in_site(path):
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return path if path.endswith(".md") else f"{path}.md"


def on_files(files, config):
    for path in outside_files():
        text, inclusion = (ROOT / path).read_text(encoding="utf-8"), InclusionLevel.INCLUDED
        if not path.endswith(".md"):
            listing = f"````{LANGUAGES.get(Path(path).suffix, 'text')}\n{text}````"
            text = f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n{listing}\n"
            inclusion = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, place_in_site(path), content=text, inclusion=inclusion))
    return files


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    origin = {place_in_site(path): path for path in outside_files()}.get(here, f"docs/{here}")
    if not origin.endswith(".md"):
        return markdown

    def within_site(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link[0]))
        return posixpath.relpath(place_in_site(target), posixpath.dirname(here) or ".")

    parts = FENCED.split(markdown)
    parts[::2] = [LINK.sub(within_site, prose) for prose in parts[::2]]
    return "".join(parts).replace("<!-- commands -->", command_reference())


def command_reference():
    (commands,) = build_parser()._subparsers._group_actions
    summaries = {action.dest: action.help for action in commands._choices_actions}
    blocks = []
    for name, parser in commands.choices.items():
        blocks += [f"## gipca {name}", html.escape(parser.description or summaries[name], quote=False)]
        for group in parser._action_groups:
            shown = [a for a in group._group_actions if a.dest != "help" and a.help != argparse.SUPPRESS]
            if shown:
                blocks.append(f"**{group.title.capitalize()}** {html.escape(group.description or '')}")
                rows = [flag_row(parser, action) for action in shown]
                blocks.append("\n".join(["| argument | meaning |", "|---|---|", *rows]))
    return "\n\n".join(blocks)


def flag_row(parser, action):
    formatter = parser.formatter_class(parser.prog)
    meaning = html.escape(formatter._expand_help(action) if action.help else "", quote=False)
    meaning = meaning.replace("|", "&#124;").replace("*", "&#42;")
    return f"| `{formatter._format_action_invocation(action)}` | {meaning} |"
