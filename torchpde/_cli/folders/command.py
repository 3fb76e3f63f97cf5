"""The course of `torchpde denoise`: plan, refuse what is in the way, run, and report."""

import argparse
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from torchpde._cli import inputs
from torchpde._cli.folders import json_report
from torchpde._cli.folders.console import ConsoleLog
from torchpde._cli.folders.file_denoiser import FileDenoiser
from torchpde._cli.folders.journal import Journal, fingerprint_of
from torchpde._cli.folders.plan import FilePlan, FileTask, plan_files
from torchpde._cli.folders.residuals import plan_residuals
from torchpde._cli.folders.runner import BatchRunner
from torchpde._cli.folders.scheduler import scheduler
from torchpde._cli.outputs import check_output, identity
from torchpde._files.convert import check_layout, window_for
from torchpde._files.formats import SUFFIXES
from torchpde._files.reading import format_of
from torchpde._files.rescaling import Window, join_windows
from torchpde._util.atomic import clear_leftovers


def run_command(args: argparse.Namespace, denoiser: FileDenoiser) -> int:
    """Denoise all that the arguments name, and return the exit status."""
    if not (args.source and args.target):
        raise ValueError("IN and OUT must not be empty")
    found = plan_files(Path(args.source), args.target, args.format, args.model)
    if args.residual is not None:
        found = plan_residuals(found, args)
    if args.scheduler and not any(task.has_zarr for task in found.tasks):
        raise ValueError(f"--scheduler is for Zarr stores, and {args.source} holds none")
    fingerprint = fingerprint_of(args, denoiser.models.values())
    journal = Journal(args, fingerprint)
    finished = {task: entry for task in found.tasks if (entry := journal.entry(task))}
    reported = _check_report(args, found, fingerprint, resumes=bool(finished))

    inputs.quieten_libraries()
    for folder in {target.parent for task in found.tasks for target in task.targets}:
        clear_leftovers(folder)
    log = ConsoleLog(found, quiet=args.quiet)
    try:
        tasks = _to_do(found.tasks, finished, log, args)
        with scheduler(args.scheduler) if any(t.reads_chunks for t in tasks) else nullcontext():
            window = _common_window(args, found) if tasks else None
            BatchRunner(args, fingerprint, window, denoiser, log).run(tasks)
        if args.report:
            json_report.write(args, denoiser, fingerprint, found, log, reported | finished)
    except KeyboardInterrupt:
        journal.save(finished | json_report.entries(log))
        raise
    finally:
        status = log.close()
    journal.remove()
    return status


def _check_report(
    args: argparse.Namespace, found: FilePlan, fingerprint: str, *, resumes: bool
) -> dict[FileTask, Any]:
    """Refuse the report's name, or return the entries of the same command's earlier report."""
    if not args.report:
        return {}
    continues = resumes or args.skip_existing
    earlier = json_report.read(args.report, fingerprint, found.tasks) if continues else None
    check_output(args.report, (".json",), args.overwrite or earlier is not None, found.inputs)
    if identity(args.report) in {identity(new) for task in found.tasks for _, new in task.sidecars}:
        raise ValueError(f"--report {args.report} would take the place of an output's sidecar file")
    return earlier or {}


def _to_do(
    tasks: list[FileTask], finished: dict[FileTask, Any], log: ConsoleLog, args: argparse.Namespace
) -> list[FileTask]:
    to_do, in_the_way = [], []
    for task in tasks:
        existing = task.existing
        if task.obstacle:
            log.add_failure(task, ValueError(task.obstacle))
        elif task in finished or (args.skip_existing and len(existing) == len(task.targets)):
            log.add_already_done(task)
        elif existing and not (args.overwrite or args.skip_existing):
            in_the_way.append(task)
        else:
            to_do.append(task)
    log.refuse_existing(in_the_way)
    return to_do


def _common_window(args: argparse.Namespace, found: FilePlan) -> Window | None:
    """The one scale for all the files that --format must fit into 8 or 16 bits, done or not."""
    format = SUFFIXES.get(args.format)
    if not (found.is_folder and format and format.dtypes) or format.holds_floats:
        return None
    windows: list[Window] = []
    for task in found.tasks:
        with suppress(Exception):  # the run reports it
            if format_of(task.sources[0]).dtypes not in (format.dtypes, ("u1",)):
                (picture,) = inputs.read(task.sources, args, lazy=False)
                check_layout(picture, format)
                if not picture.is_mask and (window := window_for(picture, format)):
                    windows.append(window)
    return join_windows(windows) if windows else None
