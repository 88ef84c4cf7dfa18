"""The manifests, under Kubernetes' own API server and controllers and the Dask operator."""

import os
import re
import shutil
import subprocess

import pytest
import yaml
from dask.utils import parse_bytes
from support.control_plane import STORAGE, control_plane
from support.deployment import OF_CELLS, ROOT, assert_same_analysis, assert_same_fit
from support.gate import Gate

import blast_dask as bd

# All that the operator makes for a cluster.
CLUSTER_PARTS = "daskclusters,daskworkergroups,deployments,replicasets,services,pods"


def manifest(name):
    return yaml.safe_load((ROOT / f"deploy/kubernetes/{name}.yaml").read_text())


def container(role):
    return role["spec"]["containers"][0]


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_limits_agree_and_the_service_is_internal(name):
    given = manifest(name)
    cluster = given["spec"].get("cluster", given)["spec"]
    worker = container(cluster["worker"])
    options = dict(argument.split("=") for argument in worker["args"] if "=" in argument)
    limits = worker["resources"]["limits"]
    assert options["--nthreads"] == limits["cpu"]
    assert parse_bytes(options["--memory-limit"]) == parse_bytes(limits["memory"])
    service = cluster["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == given["metadata"]["name"]


@pytest.mark.parametrize(
    ("statuses", "attempts"),
    [([0], 1), ([1, 0], 1), ([2, 0], 1), ([75, 137, 0], 3), ([75, 1, 0], 2), ([75] * 9, 3)],
)
def test_only_faults_are_retried_and_not_for_ever(tmp_path, statuses, attempts):
    pod = manifest("job")["spec"]["job"]
    assert pod["spec"]["restartPolicy"] == "Never"
    cases = " ".join(f"{count}) exit {status};;" for count, status in enumerate(statuses, 1))
    stand_in = tmp_path / "blast-dask"
    stand_in.write_text(f'#!/bin/sh\necho "$@" >> calls\ncase $(wc -l < calls) in {cases} esac\n')
    stand_in.chmod(0o755)
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}"}
    ended = subprocess.run(container(pod)["args"], env=environment, cwd=tmp_path)
    assert ended.returncode == statuses[attempts - 1]
    assert len((tmp_path / "calls").read_text().splitlines()) == attempts


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("kubernetes")) as plane:
        plane.apply(manifest("volume"))
        yield plane


@pytest.fixture
def gate(tmp_path):
    return Gate(tmp_path)


@pytest.fixture
def kubernetes(servers, gate):
    """With the secret that the manual makes, and afterwards without any job or cluster."""
    entries = [f"--from-literal={key}={value}" for key, value in (STORAGE | gate.variables).items()]
    servers.kubectl("create", "secret", "generic", "blast-dask-storage", *entries)
    yield servers
    servers.kubectl("delete", "--all", "secrets,daskjobs,daskclusters")
    servers.wait_for(lambda: not parts(servers), "the last pods to go")
    for log in servers.folder.glob("logs/blast-*"):
        log.unlink()


def parts(kubernetes, kinds=CLUSTER_PARTS, selector="dask.org/cluster-name"):
    found = kubernetes.get(kinds, f"--selector={selector}")["items"]
    return {f"{part['kind']}/{part['metadata']['name']}" for part in found}


def worker_pods(kubernetes):
    return parts(kubernetes, "pods", "dask.org/component=worker")


class Job:
    """job.yaml, changed only at places that it marks for editing."""

    def __init__(self, kubernetes, workers, edit=str):
        job = yaml.safe_load(edit((ROOT / "deploy/kubernetes/job.yaml").read_text()))
        job["spec"]["cluster"]["spec"]["worker"]["replicas"] = workers
        self.kubernetes, self.name = kubernetes, job["metadata"]["name"]
        self.runner = f"{self.name}-runner"
        kubernetes.apply(job)

    def log(self):
        return self.kubernetes.log(self.runner)

    def outcome(self):
        status = self.kubernetes.get(f"daskjob/{self.name}").get("status", {}).get("jobStatus")
        return status if status in ("Successful", "Failed") else None

    def finish(self):
        """The operator's verdict and the exit status, once only the job's own pod is left."""
        outcome = self.kubernetes.wait_for(self.outcome, "the job")
        left = {f"Pod/{self.runner}"}
        self.kubernetes.wait_for(lambda: parts(self.kubernetes) == left, "the workers to go")
        processes = self.kubernetes.run("sh", "-c", "cat /proc/[0-9]*/cmdline || true")
        assert "kube-apiserver" in processes
        assert "dask\0worker" not in processes
        (ended,) = self.kubernetes.get(f"pod/{self.runner}")["status"]["containerStatuses"]
        return outcome, ended["state"]["terminated"]["exitCode"]


def test_the_server_accepts_the_manifests_and_refuses_a_misspelt_one(servers):
    check = ["apply", "--dry-run=server", "--validate=strict", "-f"]
    assert servers.kubectl(*check, ROOT / "deploy/kubernetes").count("server dry run") == 3
    misspelt = manifest("cluster")
    container(misspelt["spec"]["worker"])["resource"] = {}
    with pytest.raises(AssertionError, match="unknown field .*containers\\[0\\].resource"):
        servers.kubectl(*check, "-", stdin=yaml.safe_dump(misspelt))


def test_analyze_between_buckets_survives_a_deleted_worker(
    kubernetes, gate, tables, local_analysis, tmp_path
):
    kubernetes.s3("mkdir", "bucket")
    kubernetes.s3("put", f"{tables}/", "bucket/", recursive=True)
    gate.hold("statistics")
    job = Job(kubernetes, 2, lambda text: text.replace("/data/", "s3://bucket/"))
    kubernetes.wait_for(lambda: gate.held_at("statistics") or job.outcome(), "the fit")
    assert not job.outcome(), job.log()
    victim = gate.held_at("statistics")[0]
    kubernetes.kubectl("delete", "pod", victim, "--grace-period=1")
    kubernetes.wait_for(lambda: len(worker_pods(kubernetes) - {f"Pod/{victim}"}) == 2, "a new pod")
    gate.release("statistics")
    assert job.finish() == ("Successful", 0), job.log()
    assert "Attempt" not in job.log()
    kubernetes.s3("get", "bucket/results", tmp_path / "results", recursive=True)
    assert_same_analysis(tmp_path / "results", local_analysis)


def test_cells_between_buckets_survive_a_deleted_worker(
    kubernetes, gate, cells, local_cell_analysis, tmp_path
):
    def edit(text):
        options = "\n            - ".join(OF_CELLS)
        text = text.replace("study_1.tsv", "cells.h5ad").replace("/data/study_2.tsv", options)
        return text.replace("/data/", "s3://cells/")

    kubernetes.s3("mkdir", "cells")
    kubernetes.s3("put", f"{cells}/", "cells/", recursive=True)
    gate.hold("usages")
    job = Job(kubernetes, 2, edit)
    kubernetes.wait_for(lambda: gate.held_at("usages") or job.outcome(), "the usages")
    assert not job.outcome(), job.log()
    kubernetes.kubectl("delete", "pod", victim := gate.held_at("usages")[0], "--grace-period=1")
    kubernetes.wait_for(lambda: len(worker_pods(kubernetes) - {f"Pod/{victim}"}) == 2, "a new pod")
    gate.release("usages")
    assert job.finish() == ("Successful", 0), job.log()
    kubernetes.s3("get", "cells/results", tmp_path / "results", recursive=True)
    assert_same_analysis(tmp_path / "results", local_cell_analysis)


def test_the_fit_beside_it_runs_on_the_volume(kubernetes, studies, local_fit):
    def take_the_fit(text):
        return re.sub(r"(?s)- analyze.*?alone:", "", text).replace("# - ", "- ")

    volume = kubernetes.folder / "volumes" / manifest("volume")["metadata"]["name"]
    shutil.copytree(studies, volume / "studies.zarr")
    job = Job(kubernetes, 1, take_the_fit)
    assert job.finish() == ("Successful", 0), job.log()
    assert_same_fit(bd.open_fit(volume / "fit.zarr"), local_fit)


def test_bad_input_is_not_retried_and_the_workers_are_removed(kubernetes):
    """The volume lacks the files that the job names."""
    job = Job(kubernetes, 1)
    assert job.finish() == ("Failed", 1), job.log()
    assert job.log().count("study_1.tsv") == 1, job.log()


def test_a_standing_cluster_runs_a_fit_and_shrinks(kubernetes, studies, local_fit, tmp_path):
    cluster = manifest("cluster")
    cluster["spec"]["worker"]["replicas"] = 2
    kubernetes.apply(cluster)
    kubernetes.run(
        *("blast-dask", "fit", studies, "-o", tmp_path / "fit.zarr"),
        "--scheduler=tcp://blast-dask-scheduler:8786",
        variables={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "600s"},
    )
    assert_same_fit(bd.open_fit(tmp_path / "fit.zarr"), local_fit)
    kubernetes.kubectl("scale", "daskcluster/blast-dask", "--replicas=1")
    kubernetes.wait_for(lambda: len(worker_pods(kubernetes)) == 1, "a worker to retire")
