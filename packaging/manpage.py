"""Prints crelay-tun(1). The commands and flags come from the program itself, so that the page cannot fall behind."""

import inspect
from pathlib import Path
from string import Template

from typer.main import get_command

from crelay_tun import __version__
from crelay_tun.cli.main import app


def roff(text):
    escaped = text.replace("\\", r"\e").replace("-", r"\-").replace("`", '"').replace("'", r"\(aq")
    return "\n".join(r"\&" + line.strip() if line.strip() else ".PP" for line in escaped.splitlines())


def is_flag(parameter):
    return parameter.opts[0].startswith("-")


def placeholder(parameter):
    name = parameter.metavar or parameter.name.upper()
    return "" if getattr(parameter, "is_flag", False) else name if is_flag(parameter) else name.strip("[]")


def parameters(command):
    for parameter in command.params:
        if parameter.help and not getattr(parameter, "hidden", False):
            names = ", ".join(parameter.opts + parameter.secondary_opts) if is_flag(parameter) else ""
            yield f".TP\n\\fB{roff(names)}\\fR \\fI{roff(placeholder(parameter))}\\fR".replace("\\fB\\fR ", "")
            yield roff(parameter.help)


def commands(group):
    for name, command in group.commands.items():
        arguments = [placeholder(p) if p.required else f"[{placeholder(p)}]" for p in command.params if not is_flag(p)]
        yield f'.SS "{" ".join([name, *arguments])}"'
        yield roff(inspect.cleandoc(command.help))
        yield from parameters(command)


if __name__ == "__main__":
    group = get_command(app)
    page = Template(Path(__file__).with_name("crelay-tun.1.in").read_text())
    print(
        page.substitute(version=__version__, options="\n".join(parameters(group)), commands="\n".join(commands(group)))
    )
