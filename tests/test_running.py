"""Usage errors, reruns, parallel runs, kills and clusters."""

import os
import random
import shutil
import signal
import subprocess
import threading
import time

import psutil
import pytest

from benchmarks.datasets import write_dataset
from bids_mrs.runs import executors
from bids_mrs.simulate.synthetic import Recipe
from tests.helpers import MRS, command, edit_json, files_of, quick, run

SUBJECTS = 16
FEW = 6
FIRST_FEW = ("--participant-label", *(f"{number + 1:04d}" for number in range(FEW)))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_dataset(
        tmp_path_factory.mktemp("study") / "bids", SUBJECTS, recipe=Recipe(transients=16, snr=40), distinct=SUBJECTS
    )


@pytest.fixture(scope="module")
def serial(study):
    return files_of(run(study).output)


def of_first_few(files):
    return {path: content for path, content in files.items() if path.parts[0][:8] <= f"sub-{FEW:04d}"}


def beside(study, name):
    return study.parent / name


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--participant-label", "99"], "no participant 99"),
        (["--session-label", "x"], "no single-voxel"),
        (["--scheme", "foo"], "choose from"),
        (["--edit-order", "ON,ON"], "not an order"),
        (["--scheme", "hermes", "--edit-order", "ON,OFF"], "conditions of hermes"),
        (["--nprocs", "0"], "nprocs"),
        (["--basis", "nowhere"], "nowhere"),
        (["--metabolites", "Foo"], "Unknown metabolite"),
        (["--derivatives", "nowhere"], "not a folder"),
        (["--tissue-fractions", "1", "1", "1"], "add up to 1"),
    ],
)
def test_bad_usage(dataset, options, cause, capsys):
    assert quick(dataset, *options).status == 2
    assert cause in capsys.readouterr().err
    assert not (dataset.parent / "out").exists()


def test_folders_are_checked(dataset, pristine):
    assert quick(dataset, output=dataset).status == 2
    assert quick(pristine, output=dataset).status == 2
    assert run(dataset, level="group").status == 2
    (dataset / "dataset_description.json").unlink()
    assert quick(dataset).status == 2
    assert quick(dataset, "--skip_bids_validator").status == 0


def test_reruns_skip_only_what_is_unchanged(dataset):
    def rewritten(*options):
        before = table.stat().st_ino, table.stat().st_mtime_ns
        assert quick(dataset, *options).status == 0
        return (table.stat().st_ino, table.stat().st_mtime_ns) != before

    result = quick(dataset)
    table = result.path("metabolites.tsv")
    (dataset / MRS / "sub-0001_svs.nii.gz").touch()
    assert not rewritten()
    assert rewritten("--overwrite")
    result.path("transients.tsv").unlink()
    assert rewritten()
    edit_json(dataset / MRS / "sub-0001_mrsref.json", RepetitionTime=3)
    assert rewritten()
    assert rewritten("--timecourse", "blocks")
    assert rewritten()
    assert not list(result.output.rglob("*timecourse*"))


def test_a_failed_rerun_keeps_old_files_but_the_group_ignores_them(study, tmp_path):
    root = shutil.copytree(study, tmp_path / "bids")
    both = ("--participant-label", "0001", "0002")
    before = quick(root, *both).path("metabolites.tsv", "sub-0001").read_bytes()
    (root / MRS / "sub-0001_svs.nii.gz").write_bytes(b"")
    result = quick(root, *both)
    assert result.path("metabolites.tsv", "sub-0001").read_bytes() == before
    quick(root, level="group")
    assert "sub-0001" not in (result.output / "group_metabolites.tsv").read_text()


def test_allocation_is_respected(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(executors, "CGROUP", tmp_path)
    for name in executors.ALLOCATION_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "cpu.max").write_text("max 100000")
    assert executors.allotted_cpus() == 64
    (tmp_path / "cpu.max").write_text("400000 100000")
    assert executors.allotted_cpus() == 4
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert executors.allotted_cpus() == 1


def test_sixteen_jobs_share_an_output_folder_and_an_empty_cache(study, serial, tmp_path):
    output = beside(study, "array")
    jobs = [
        subprocess.Popen(
            command(study, output, "participant", "--participant-label", f"{n + 1:04d}", "--cache-dir", tmp_path),
            env=os.environ | {"TMPDIR": str(tmp_path)},
        )
        for n in range(SUBJECTS)
    ]
    assert [job.wait() for job in jobs] == [0] * SUBJECTS
    assert files_of(output) == serial


def wait_for(output, records):
    deadline = time.monotonic() + 120
    while len(list(output.glob("sub-*/mrs/*_qc.json"))) < records:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_killed_run_restarts_to_the_same_outputs(study, serial):
    output, chance = beside(study, "killed"), random.Random(0)
    for records in (1, 3):
        arguments = command(study, output, "participant", "--nprocs", 2, *FIRST_FEW)
        process = subprocess.Popen(arguments, start_new_session=True)
        wait_for(output, records)
        time.sleep(chance.uniform(0, 0.3))
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert run(study, *FIRST_FEW, output=output).status == 0
    assert files_of(output) == of_first_few(serial)


def test_a_killed_worker_costs_only_its_own_scan(study):
    output = beside(study, "worker")
    process = subprocess.Popen(command(study, output, "participant", "--nprocs", 2, *FIRST_FEW))
    wait_for(output, 1)
    psutil.Process(process.pid).children()[0].kill()
    status = process.wait()
    errors = sum(b"worker-killed" in content for content in files_of(output, "*_qc.json").values())
    assert (status, errors) in ((1, 1), (0, 0))  # the kill may fall between two scans
    assert len(files_of(output, "*_metabolites.tsv")) >= FEW - 1


def test_dask_gives_the_same_outputs_though_a_worker_is_killed(study, serial):
    from distributed import Client, LocalCluster

    output = beside(study, "dask")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(target=lambda: (wait_for(output, 2), os.kill(victim, signal.SIGKILL)))
        killer.start()
        status = subprocess.run(
            command(study, output, "participant", "--dask-scheduler", cluster.scheduler_address, *FIRST_FEW),
            check=False,
        ).returncode
        killer.join()
    assert status == 0
    assert files_of(output) == of_first_few(serial)
