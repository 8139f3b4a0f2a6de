"""Build the manual's site into build/site with Sphinx: python -m tools.site. Warnings fail it.

The pages are copied as they stand, and get their tables of contents here, so that the Markdown
needs no directive. Mathematics becomes MathML, which a browser draws with no script or network.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import bayescbf as cbf
from tools.reference import members, public

ROOT = Path(__file__).parent.parent
SOURCE, SITE = ROOT / "build" / "source", ROOT / "build" / "site"
SETTINGS = {
    "project": "bayescbf",
    "release": cbf.__version__,
    "extensions": ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"],
    "html_theme": "furo",
    "html_title": f"bayescbf {cbf.__version__}",
    "html_math_renderer": "mathml",
    "html_static_path": [str(SOURCE / "static")],
    "html_css_files": ["frames.css"],
    "html_show_copyright": False,
    "html_show_sourcelink": False,
    "autodoc_typehints": "none",
    "napoleon_use_ivar": True,
    "napoleon_use_rtype": False,
    "suppress_warnings": ["ref.python"],  # A word in a type that several classes have.
    "default_role": "py:obj",
    "myst_heading_anchors": 3,
    "myst_enable_extensions": ["dollarmath"],
    "nb_execution_mode": "off",
}
# A notebook's frames look like the other tables, and scroll by themselves on a phone.
STYLE = """
.cell_output .text_html { overflow-x: auto; }
table.dataframe { border: 0; border-collapse: collapse; font-size: .85rem; white-space: nowrap; }
.dataframe th, .dataframe td { border: 0; padding: .2rem .5rem; text-align: right; }
.dataframe tr { border-bottom: 1px solid var(--color-background-border); }
"""


def _mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div style="overflow-x: auto">{formula}</div>' if block else formula)
    raise nodes.SkipNode


def _contents(caption: str, pages: list[str], option: str = ":hidden:") -> str:
    return "\n".join(["", "```{toctree}", f":caption: {caption}", option, "", *pages, "```", ""])


def _reference(path: str, target: object) -> str:
    """Write the page of one class or function."""
    module, _, name = path.rpartition(".")
    title = path.removeprefix("bayescbf.") if module.count(".") < 2 else name
    head = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(target):
        return f"{head}.. autofunction:: {name}\n"
    made = any(x.startswith("_") for x in getattr(target, "__dataclass_fields__", ()))
    listed = "".join(
        f"\n   .. auto{'method' if callable(getattr(target, member)) else 'property'}:: {member}\n"
        for member, _ in members(target)
    )
    return f"{head}.. autoclass:: {name}{'()' * made}\n{listed}"


def _parts(readme: str) -> dict[str, list[str]]:
    """Give the pages in each table of the README's manual, by the table's header."""
    tables = re.findall(r"^\| (\w+) \| \|\n((?:\|.*\n)+)", readme, re.MULTILINE)
    link = r"^\| \[.*?\]\((\S+)\.(?:md|ipynb)\)"
    return {header: re.findall(link, rows, re.MULTILINE) for header, rows in tables}


def gather() -> None:
    """Copy the pages, in the order of the README's tables, and write the reference's."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    for folder in ("docs", "notebooks", "models"):
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=shutil.ignore_patterns(".*"))
    for name in ("CHANGELOG.md", "CITATION.cff"):
        shutil.copy(ROOT / name, SOURCE)
    (SOURCE / "static").mkdir()
    (SOURCE / "static" / "frames.css").write_text(STYLE, "utf-8")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    contents = "".join(_contents(*part) for part in _parts(readme).items())
    (SOURCE / "index.md").write_text(readme + contents, "utf-8")
    with (SOURCE / "docs" / "examples.md").open("a", encoding="utf-8") as page:
        examples = sorted(SOURCE.glob("notebooks/[0-9]*.ipynb"))
        page.write(_contents("Notebooks", [f"../notebooks/{path.stem}" for path in examples]))
    (SOURCE / "docs" / "reference").mkdir()
    for path, target in public().items():
        (SOURCE / "docs" / "reference" / f"{path}.rst").write_text(
            _reference(path, target), "utf-8"
        )
    with (SOURCE / "docs" / "reference.md").open("a", encoding="utf-8") as page:
        page.write(_contents("Names", [f"reference/{path}" for path in public()], ":maxdepth: 1"))
    for path in SOURCE.rglob("*.md"):  # A fence's second word is for the tests.
        text = re.sub(r"^```(\w+) \S+$", r"```\1", path.read_text("utf-8"), flags=re.MULTILINE)
        path.write_text(text.replace("```csv", "```text"), "utf-8")


def setup(app: Sphinx) -> None:
    """Register the renderer of mathematics."""
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))


if __name__ == "__main__":
    gather()
    settings = SETTINGS | {"extensions": [*SETTINGS["extensions"], "tools.site"]}
    shutil.rmtree(SITE, ignore_errors=True)
    folders = SOURCE, None, SITE, SOURCE / ".doctrees"
    app = Sphinx(*folders, "html", settings, status=None, warningiserror=True)
    app.build()
    print(f"Wrote {(SITE / 'index.html').relative_to(ROOT)}")
    sys.exit(app.statuscode)
