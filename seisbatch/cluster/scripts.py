"""Render a step as a batch script. All that a user wrote reaches the shell quoted."""

import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from seisbatch.cluster import history
from seisbatch.cluster.profile import Profile, Resources, Step
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import bundled

#: From this line on, every script is slurm/step.sbatch, which users can also submit by hand.
_SHARED_FROM = "# Start the ranks."
#: A partition may give GPUs that the script did not ask for.
_IF_GIVEN_GPUS = "${SLURM_JOB_GPUS:+--nv}"


@dataclass(frozen=True, kw_only=True)
class Command:
    """A step's arguments to seisbatch, and the files and folders that it must see."""

    step: Step
    arguments: Sequence[str]
    paths: Sequence[Path]


def render(command: Command, profile: Profile, *, name: str, logs: Path, folder: Path) -> str:
    """Return the text of the batch script that runs one step.

    Args:
        command: The step, and its arguments.
        profile: The site's profile, which gives the step's resources.
        name: The name of the chain. The SLURM job is called NAME-STEP.
        logs: The folder for the step's log and for the history.
        folder: Where the step runs, so that relative paths in a job file keep their meaning.
    """
    resources: Resources = getattr(profile, command.step)
    options = {
        "job-name": f"{name}-{command.step}",
        "output": log_pattern(logs, command.step),
        **site_options(profile, resources),
        "nodes": resources.nodes,
        "ntasks": resources.tasks,
        "ntasks-per-node": resources.tasks_per_node,
        "cpus-per-task": resources.cpus_per_task,
        "gpus-per-node": resources.gpus_per_node,
        "gpus-per-task": resources.gpus_per_task,
        "mem-per-cpu": resources.memory_per_cpu,
        "time": resources.time,
        "signal": f"B:USR2@{profile.warning_s}",
        "open-mode": "append",
    }
    program = _program_lines(resources, profile, [folder, *command.paths])
    command_lines = [shlex.join(words) for words in (*program, command.arguments)]
    if (resources.image or profile.image) and not resources.uses_gpus:
        command_lines.insert(1, _IF_GIVEN_GPUS)
    shared = (bundled("slurm") / "step.sbatch").read_text()
    lines = [
        # A login shell is where `module` is defined.
        "#!/bin/bash -l" if profile.modules else "#!/bin/bash",
        *directives(options),
        "#SBATCH --requeue",
        *(f"#SBATCH {_directive_word(option)}" for option in resources.options),
        "",
        *(f"module load {shlex.quote(module)} || exit" for module in profile.modules),
        *(f"export {key}={shlex.quote(value)}" for key, value in profile.environment.items()),
        f"cd {shlex.quote(str(folder))} || exit",
        f"mpi={shlex.quote(profile.mpi)}",
        f"max_requeues={profile.max_requeues}",
        f"grace_s={profile.warning_s // 2}",
        f"name={command.step}",
        f"history={shlex.quote(str(logs / history.LOG))}",
        "command=(",
        *(f"    {line}" for line in command_lines),
        ")",
        "",
    ]
    return "\n".join(lines) + "\n" + shared[shared.index(_SHARED_FROM) :]


def site_options(profile: Profile, resources: Resources) -> dict[str, object]:
    """Return sbatch's options for the account, partition, mail and so on, with None if unset.

    The user's SBATCH_ variables fill in what the profile leaves open, and never overrule it.
    """
    from_profile = {
        "account": profile.account,
        "partition": resources.partition or profile.partition,
        "qos": profile.qos,
    }
    names = (*from_profile, "reservation", "wckey", "constraint")
    options: dict[str, object] = {
        name: from_profile.get(name) or os.environ.get(f"SBATCH_{name.upper()}") or None
        for name in names
    }
    if profile.mail:
        options |= {"mail-user": profile.mail, "mail-type": "FAIL"}
    return options


def directives(options: Mapping[str, object], prefix: str = "#SBATCH") -> list[str]:
    """Return a directive line, such as `#SBATCH --time=5`, for each option that is not None."""
    return [
        f"{prefix} --{key}={_directive_word(str(value))}"
        for key, value in options.items()
        if value is not None
    ]


def log_pattern(logs: Path, name: str) -> str:
    """Return the value of sbatch's --output that puts NAME-JOBID.log into the folder `logs`."""
    if set(str(logs)) & set("\\\n\r"):
        raise SeisbatchError(
            f"SLURM cannot write logs into {str(logs)!r}",
            "Choose an --out without a backslash or a line break.",
        )
    return f"{str(logs).replace('%', '%%')}/{name}-%j.log"


def _directive_word(text: str) -> str:
    """Quote a text for use in a directive, if it needs that.

    sbatch reads its directives itself. It knows double quotes and backslashes, but expands no $.
    """
    if not any(character.isspace() or character in "\"'#\\" for character in text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _program_lines(
    resources: Resources, profile: Profile, paths: Sequence[Path]
) -> list[list[str]]:
    """Return the words that start seisbatch, grouped into lines. An image has `paths` mounted."""
    image = resources.image or profile.image
    if image is None:
        return [[sys.executable, "-m", "seisbatch"]]
    paths = [path for path in paths if path != Path("/")]
    roots = {path for path in paths if not any(other in path.parents for other in paths)}
    apptainer = ["apptainer", "exec", *profile.apptainer_options]
    if resources.uses_gpus:
        apptainer.append("--nv")
    return [
        apptainer,
        *(["--bind", bind] for bind in profile.binds),
        *(["--mount", _mount(path)] for path in sorted(roots)),
        [str(image.expanduser().absolute()), "seisbatch"],
    ]


def _mount(path: Path) -> str:
    """Return the value of Apptainer's --mount that shows a path at the same place in the image.

    That value is read as CSV, so unlike --bind it allows commas and colons in a path.
    """
    text = str(path).replace('"', '""')
    return f'type=bind,"src={text}","dst={text}"'
