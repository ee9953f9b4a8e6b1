"""`scripts/keystead` in a fresh clone."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from support.needs import eventually, need

pytestmark = pytest.mark.timeout(900)

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def run(*command, extras="", **options):
    return subprocess.run(command, env=os.environ | {"KEYSTEAD_EXTRAS": extras}, **PIPES, **options)


@pytest.fixture(scope="module")
def clone(copy_checkout, tmp_path_factory):
    return copy_checkout(tmp_path_factory.mktemp("launcher") / "a clone")


@pytest.fixture(scope="module")
def first_runs(clone):
    """One run is killed while it installs; then two start together, one with data to sign."""
    script, home = clone / "scripts/keystead", clone.parent / "home"
    options = {"env": os.environ | {"KEYSTEAD_HOME": str(home)}, "cwd": clone.parent, **PIPES}
    with subprocess.Popen([script, "--help"], start_new_session=True, **options) as killed:
        try:
            eventually(lambda: list(clone.glob(".venvs/*/lib/*/site-packages/hatchling")), 300)
        finally:
            os.killpg(killed.pid, signal.SIGKILL)
    signing = [script, "sign", "k", "-", "--create", "-o", "first.sig"]
    with subprocess.Popen([script, "--help"], **options) as helping:
        signed = subprocess.run(signing, input="from a pipe", **options)
        out, err = helping.communicate()
    return signed, subprocess.CompletedProcess(helping.args, helping.returncode, out, err), options


@pytest.fixture
def script(clone, first_runs):
    return clone / "scripts/keystead"


def test_after_a_killed_first_run_two_at_once_both_work_and_install_once(first_runs):
    signed, helped, _ = first_runs
    assert (signed.returncode, helped.returncode) == (0, 0), signed.stderr + helped.stderr
    assert (signed.stderr + helped.stderr).count("making the environment") == 1


def test_a_first_run_leaves_the_callers_folder_input_and_output_alone(script, first_runs):
    signed, helped, options = first_runs
    assert helped.stdout == run(script, "--help").stdout
    assert "environment" not in signed.stdout
    check = [script, "verify", "k", "-", "--signature", "first.sig"]
    assert subprocess.run(check, input="from a pipe", **options).returncode == 0
    assert subprocess.run(check, input="", **options).returncode == 1


def test_it_does_the_main_job_through_a_chain_of_symlinks(script, tmp_path, main_job):
    (tmp_path / "first").symlink_to(script)
    (tmp_path / "keystead").symlink_to("first")
    main_job(tmp_path / "keystead")


def test_later_runs_say_nothing_and_import_nothing_from_the_working_folder(script, tmp_path):
    (tmp_path / "keystead_cli.py").write_text("raise SystemExit('the wrong module')")
    done = run(script, "--help", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_change_to_the_sources_is_in_force_at_once(clone, script):
    file = clone / "packages/cli/src/keystead_cli/__init__.py"
    text = file.read_text()
    file.write_text(f"{text}\nprint('changed')\n")
    try:
        assert run(script, "--help").stdout.startswith("changed\n")
    finally:
        file.write_text(text)


def test_new_metadata_and_extras_are_installed_once_and_stay(clone, script):
    def installed():
        listing = run(clone / ".venvs/keystead/bin/python", "-m", "pip", "list", "--format=json")
        return {each["name"]: each["version"] for each in json.loads(listing.stdout)}

    assert "keystead-sshagent" not in installed()
    assert "updating" in run(script, "--help", extras="sshagent, base").stderr
    assert run(script, "--help", extras="sshagent").stderr == ""

    file = clone / "packages/ipc-sshagent/pyproject.toml"
    version = installed()["keystead-sshagent"]
    file.write_text(file.read_text().replace(f'"{version}"', f'"{version}.post1"'))
    assert "updating" in run(script, "--help").stderr
    assert installed()["keystead-sshagent"] == f"{version}.post1"


def test_an_extra_that_is_unknown_or_cannot_be_installed_breaks_nothing(script, monkeypatch):
    mistyped = run(script, "--help", extras="pkcs12")
    assert mistyped.returncode == 2
    assert "'pkcs12'" in mistyped.stderr and "pkcs11" in mistyped.stderr

    monkeypatch.setenv("PIP_NO_INDEX", "1")
    offline = run(script, "--help", extras="falcon")
    assert offline.returncode == 1
    assert "the installation failed" in offline.stderr
    assert run(script, "--help").stderr == ""


@pytest.fixture
def python_without_pip(tmp_path, monkeypatch):
    """Hides every Python but one that lacks ensurepip, as Debian's does. Gives its folder."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    [site] = tmp_path.glob("bare/lib/*/site-packages")
    (site / "hide.pth").write_text("import sys; sys.modules['ensurepip'] = None\n")
    programs = tmp_path / "bare/bin"
    for name in ("python3.11", "python3.12", "python3.13"):
        if not (programs / name).exists():
            (programs / name).symlink_to("python3")
    monkeypatch.setenv("PATH", f"{programs}:{os.environ['PATH']}")
    monkeypatch.setenv("PYENV_ROOT", str(tmp_path / "no pyenv"))
    return programs


def test_the_readmes_command_runs_twice_without_pip_or_room_for_an_environment_in_the_clone(
    copy_checkout, python_without_pip, tmp_path, monkeypatch
):
    need(shutil.which("apt-get"), "apt-get")
    clone = copy_checkout(tmp_path / "a clone")
    (clone / "README.md.sig").unlink(missing_ok=True)
    (clone / ".venvs").touch()  # permissions would not stop root
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    command = "scripts/keystead sign release README.md --create"
    assert command in (clone / "README.md").read_text()

    first = run(*command.split(), cwd=clone)
    assert first.returncode == 0, first.stderr
    assert "comes without pip" in first.stderr and str(tmp_path / "cache") in first.stderr
    second = run(*command.split(), cwd=clone)
    assert (second.returncode, second.stderr) == (0, "")
    assert run("scripts/keystead", "verify", "release", "README.md", cwd=clone).returncode == 0


def test_where_pip_cannot_be_fetched_the_package_to_install_is_named(
    copy_checkout, python_without_pip, tmp_path
):
    apt = python_without_pip / "apt-get"
    apt.write_text("#!/bin/sh\necho 'E: no network' >&2; exit 100\n")
    apt.chmod(0o755)
    done = run(copy_checkout(tmp_path / "clone") / "scripts/keystead", "--help")
    assert done.returncode == 1
    assert "E: no network" in done.stderr and "install python3-venv" in done.stderr
