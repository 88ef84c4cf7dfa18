"""The manifests, against the operator's schemas and as processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from dask.utils import parse_bytes
from support.deployment import ROOT, assert_same_fit, free_ports, running

import blast_dask as bd


def manifest(name):
    return yaml.safe_load((ROOT / f"deploy/kubernetes/{name}.yaml").read_text())


def container(role):
    return role["spec"]["containers"][0]


def strict(schema):
    """Kubernetes drops unknown keys silently, so a misspelt one must fail here."""
    if isinstance(schema, list):
        return [strict(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if "properties" in schema else {}
    return closed | {key: strict(value) for key, value in schema.items()}


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operator")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target"]
    subprocess.run([*install, folder, "dask-kubernetes>=2026.3"], check=True)
    return folder


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_manifest_meets_the_schema(operator, name):
    text = next(operator.rglob(f"crds/dask{name}.yaml")).read_text()
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    schema = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    given = manifest(name)
    assert given["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert given["kind"] == definition["names"]["kind"]
    validator.validate(given["spec"])
    container(given["spec"].get("cluster", given)["spec"]["worker"])["resource"] = {}
    assert not validator.is_valid(given["spec"])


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


def test_command_lines_run_the_fit(studies, local_fit, tmp_path):
    job = manifest("job")["spec"]
    cluster = job["cluster"]["spec"]
    for role in ("scheduler", "worker"):
        assert manifest("cluster")["spec"][role]["spec"] == cluster[role]["spec"]
    (tmp_path / "studies.zarr").symlink_to(studies)
    (port,) = free_ports(1)
    here = {
        "8786": str(port),
        ":8787": "127.0.0.1:0",
        "$(DASK_WORKER_NAME)": "worker",
        "/data": str(tmp_path),
    }

    def start(role, *more):
        command = container(role)["args"]
        for old, new in here.items():
            command = [part.replace(old, new) for part in command]
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}",
            **{entry["name"]: entry["value"] for entry in container(role).get("env", ())},
        }
        return running([*command, *more], env=environment, cwd=tmp_path)

    def run_job(*more):
        with start(job["job"], *more) as runner:
            return runner.wait(300)

    with (
        start(cluster["scheduler"], "--host=127.0.0.1"),
        start(cluster["worker"], "--host=127.0.0.1"),
    ):
        assert run_job() == 0
        written = bd.open_fit(tmp_path / "fit.zarr")
        assert run_job() == 0
        assert run_job("--seed=1") == 1
    assert_same_fit(written, local_fit)
