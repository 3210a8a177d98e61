"""The ``stochalm`` command. Its modules import little until a command runs, so help is quick."""

import errno
import os
import sys
from typing import Annotated, Any, NoReturn

import typer

import stochalm
from stochalm.base import blaming_ulimit, limit_library_threads
from stochalm.cli._bench import BENCH_EXAMPLES, bench
from stochalm.cli._doctor import DOCTOR_EXAMPLES, doctor
from stochalm.cli._evaluate import EVALUATE_EXAMPLES, evaluate
from stochalm.cli._export import EXPORT_EXAMPLES, export
from stochalm.cli._init import INIT_EXAMPLES, init
from stochalm.cli._run import RUN_EXAMPLES, run
from stochalm.cli._solve import SOLVE_EXAMPLES, solve
from stochalm.cli._status import INTERRUPTED, NOT_OPTIMAL, status_of
from stochalm.cli._tree import TREE_EXAMPLES, tree

# Typer does not export this class, which is Click's in older versions and its own in newer ones.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    name="stochalm",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nTo start:\n  stochalm init innoalm work\n  stochalm solve work/innoalm.toml",
)
app.command(epilog=SOLVE_EXAMPLES)(solve)
app.command(epilog=EVALUATE_EXAMPLES)(evaluate)
app.command(epilog=RUN_EXAMPLES)(run)
app.command(epilog=TREE_EXAMPLES)(tree)
app.command(epilog=EXPORT_EXAMPLES)(export)
app.command(epilog=BENCH_EXAMPLES)(bench)
app.command(epilog=INIT_EXAMPLES)(init)
app.command(epilog=DOCTOR_EXAMPLES)(doctor)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"stochalm {stochalm.__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve multistage stochastic programs on scenario trees and policy graphs."""
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
    else:
        from stochalm.cli._startup import start_lightly

        start_lightly()
        from stochalm.cli._output import warnings_shown

        context.with_resource(warnings_shown())


def main() -> NoReturn:
    """Run the command line. Exit with 0 if all is well, 1 if not optimal, 2 for bad input."""
    limit_library_threads()
    try:
        with blaming_ulimit():
            status = app(prog_name="stochalm", standalone_mode=False)
        sys.stdout.flush()
    except (typer.Abort, KeyboardInterrupt):
        status = INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with "| head". Python would complain again as it exits.
        _drop_output()
        status = NOT_OPTIMAL
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _drop_output()
        place = error.filename or "standard output, a temporary file or a cache"
        status = _fail(
            stochalm.InputError(f"{place} cannot be written ({error.strerror}); free some space")
        )
    except _UsageError as error:
        status = _fail(_usage_error(error))
    except (stochalm.StochalmError, MemoryError) as error:
        status = _fail(error)
    sys.exit(status)


def _drop_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _usage_error(error: Any) -> stochalm.InputError:
    command = getattr(getattr(error, "ctx", None), "command_path", "stochalm")
    cause = error.format_message()
    stop = "" if cause.endswith((".", "?", "?)")) else "."
    return stochalm.InputError(f'{cause}{stop} See "{command} --help".')


def _fail(error: BaseException) -> int:
    from stochalm.cli._output import explanation, print_error, speaks

    if speaks():
        print_error(explanation(error))
    return status_of(error)
