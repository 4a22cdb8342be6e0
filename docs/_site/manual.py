"""What the manual adds to Sphinx: pages from the repository's root, formulas as MathML, and the command's flags."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import latex2mathml.converter
import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import lrsga_jax as lrsga
from lrsga_jax._cli import app as command_line

_LOG = logging.getLogger(__name__)
_VALUES = {int: "N", float: "NUMBER", str: "NAME", Path: "PATH"}
_MARKER = re.compile(r"^<!-- site: (\S+) -->$", re.MULTILINE)


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    """Replace a line `<!-- site: NAME -->` by that file of the root, or by the commands' flags."""

    def content(found: re.Match[str]) -> str:
        if found[1] == "commands":
            app.env.note_reread()
            return "\n\n".join(_commands())
        path = app.srcdir.parent / found[1]
        app.env.note_dependency(path)
        text = path.read_text("utf-8").replace("](CHANGELOG.md", "](changelog.md")
        return re.sub(r'(\]\(|src=")docs/', r"\1", text)

    source[0] = _MARKER.sub(content, source[0])


def _commands() -> Iterator[str]:
    root: Any = typer.main.get_command(command_line)
    yield "## lrsga"
    yield "These flags come before the command's name."
    yield _flags(root)
    for name, command in root.commands.items():
        needed = [_spelling(command, parameter) for parameter in command.params if parameter.required]
        yield f"## lrsga {name}"
        yield f"```text\n{' '.join(['lrsga', name, *needed])}\n```"
        yield _with_code(inspect.cleandoc(command.help))
        if command.params:
            yield _flags(command)


def _spelling(command: Any, parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return (parameter.metavar or parameter.name).upper()
    if parameter.is_flag:
        return parameter.opts[0]
    kind = get_type_hints(command.callback)[parameter.name]
    while get_args(kind) and get_origin(kind) is not Literal:  # as in list[str] | None
        kind = get_args(kind)[0]
    value = "|".join(get_args(kind)) or _VALUES[kind]
    return f"{parameter.opts[0]} {parameter.metavar or value}"


def _flags(command: Any) -> str:
    rows = ["| argument | meaning |", "|---|---|"]
    for parameter in command.params:
        meaning = _with_code(parameter.help)
        if parameter.default is not None and parameter.default is not False:
            meaning += f" By default `{parameter.default}`."
        if parameter.envvar:
            meaning += f" Or set `{parameter.envvar}=1`."
        cells = f"`{_spelling(command, parameter)}`", meaning
        rows.append("| {} | {} |".format(*(cell.replace("|", r"\|") for cell in cells)))
    return "\n".join(rows)


def _with_code(text: str) -> str:
    return re.sub(r"(?<![`\w])--[a-z][a-z-]*", r"`\g<0>`", text)


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML by themselves, so a page needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = latex2mathml.converter.convert(node.astext(), display="block" if is_block else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):  # the converter passes these through as text
        _LOG.warning("The formula's %s has no MathML.", unknown[0], location=node)
    writer.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _check_reference(app: Sphinx, env: BuildEnvironment) -> None:
    for module in (lrsga, lrsga.games, lrsga.plot):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in env.domains.python_domain.objects:
                _LOG.warning("%s.%s is public, and missing from reference.md.", module.__name__, name)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand)
    app.connect("env-check-consistency", _check_reference)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
