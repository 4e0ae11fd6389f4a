"""A Sphinx extension by which plain Markdown and plain docstrings make the site.

The tutorials' code is run, equations become MathML, which a browser shows with no script and no
network, and a docstring's example is shown as code.
"""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert

NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, language: python}
language_info: {name: python, pygments_lexer: ipython3}
---
"""


def as_notebook(app, page, source):
    if page.startswith("tutorials/"):
        source[0] = NOTEBOOK + re.sub(r"^```python$", "```{code-cell}", source[0], flags=re.M)


def mark_example(app, kind, name, thing, options, lines):
    if "Example:" in lines:
        at = lines.index("Example:")
        lines[at : at + 1] = [".. code-block:: python", ""]


def problem_signature(app, kind, name, thing, options, signature, returned):
    """A problem's arguments are those of `__init__`, which its `__new__` would hide."""
    if kind == "class" and name.endswith("Problem"):
        _, *arguments = inspect.signature(thing.__init__).parameters.values()
        return f"(*, {', '.join(one.name for one in arguments)})", None


def mathml(node, display):
    """The converter takes log and exp for variables, which would leave no space around them."""
    operator = r'<mo lspace="0.17em" rspace="0.17em">\1</mo>'
    return re.sub(r"<mi>(log|exp)</mi>", operator, convert(node.astext(), display=display))


def inline_math(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def displayed_math(translator, node):
    translator.body.append(f'<div class="equation">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", as_notebook)
    app.connect("autodoc-process-docstring", mark_example, priority=100)  # before Napoleon
    app.connect("autodoc-process-signature", problem_signature)
    app.add_html_math_renderer("mathml", (inline_math, None), (displayed_math, None))
    return {"parallel_read_safe": True}
