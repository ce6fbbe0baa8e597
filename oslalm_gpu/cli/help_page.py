"""A command's help: its everyday flags, or with --help-all all of them under headings."""

from typing import Any, cast

import typer
from typer.core import TyperCommand

EVERYDAY = (
    *("overwrite", "report", "shape", "voxel_size", "center", "strength", "algorithm", "device"),
    *("dry_run", "resume", "memory", "bin", "axis_column"),
)
"""What a first scan may need, beside a command's own flags."""
_SHOW_ALL = "oslalm.help_all"


def show_all_flags(ctx: typer.Context, asked: bool) -> None:
    if asked:
        ctx.meta[_SHOW_ALL] = True
        print(ctx.get_help())
        raise typer.Exit


class GroupedHelp(TyperCommand):
    """Plain text, since Rich's tables cut long names short in a narrow terminal."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[Any, str]]] = {}
        for parameter in cast(Any, self).get_params(ctx):
            heading = getattr(parameter, "rich_help_panel", None)
            if not ctx.meta.get(_SHOW_ALL):
                if heading and parameter.name not in EVERYDAY:
                    continue
                heading = None
            if record := parameter.get_help_record(ctx):
                if parameter.param_type_name == "argument":
                    record = parameter.metavar, record[1]  # Without its Python type.
                groups.setdefault((heading or f"{parameter.param_type_name}s").capitalize(), []).append(
                    record
                )
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)
