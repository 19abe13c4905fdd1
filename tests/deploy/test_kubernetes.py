import os
import re
import shutil
import socket
import subprocess
import sysconfig
import urllib.request
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path

import pytest
import yaml

import gipca_dask as gd

FOLDER = Path(__file__).parents[2] / "deploy" / "kubernetes"
DASK_JOB = yaml.safe_load((FOLDER / "daskjob.yaml").read_text())
RECURRING = list(yaml.safe_load_all((FOLDER / "recurring.yaml").read_text()))


def closed(schema):
    """The schema, refusing the unknown fields that the API server would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    schema = {
        key: closed(value) if key in ("items", "additionalProperties") else value
        for key, value in schema.items()
    }
    if "properties" in schema:
        schema["properties"] = {name: closed(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        schema["type"] = ["integer", "string"]
    return schema


@pytest.fixture(scope="module")
def validate_dask_job():
    jsonschema = pytest.importorskip("jsonschema")
    try:
        files = metadata.files("dask-kubernetes")
    except metadata.PackageNotFoundError:
        pytest.skip("dask-kubernetes is not installed")
    (file,) = (file for file in files if file.match("crds/daskjob.yaml"))
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))

    def faults(job):
        assert job["apiVersion"] == f"{definition['group']}/{version['name']}"
        assert job["kind"] == definition["names"]["kind"]
        return [fault.message for fault in validator.iter_errors(job["spec"])]

    return faults


def test_the_job_fits_the_operators_schema(validate_dask_job):
    assert validate_dask_job(DASK_JOB) == []
    misspelt = yaml.safe_load((FOLDER / "daskjob.yaml").read_text().replace("restartPolicy", "restart"))
    assert validate_dask_job(misspelt)


def test_the_recurring_form_fits_the_schemas_of_kubernetes():
    for manifest in RECURRING:
        pytest.importorskip("kubernetes_validate").validate(manifest, "1.34", strict=True)


def test_the_recurring_form_submits_a_run_of_its_own(tmp_path, validate_dask_job):
    (tmp_path / "kubectl").write_text("#!/bin/sh\ncat\n")
    (tmp_path / "kubectl").chmod(0o755)
    (container,) = RECURRING[0]["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    command = [word.replace("/manifest/", "./") for word in container["command"]]
    path = f"{tmp_path}{os.pathsep}{os.defpath}"
    job = yaml.safe_load(subprocess.check_output(command, cwd=FOLDER, env={"PATH": path}))
    assert validate_dask_job(job) == []
    name = job["metadata"]["name"]
    assert re.fullmatch(r"gipca-fit-\d{8}", name)
    assert job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    assert f"--checkpoint=/data/runs/{name}/checkpoint" in job["spec"]["job"]["spec"]["containers"][0]["args"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.slow
def test_the_containers_commands_run_as_plain_processes(tmp_path, study):
    shutil.copytree(study / "data.zarr", tmp_path / "data.zarr")
    shutil.copy(Path(__file__).parents[1] / "released" / "job-v1.toml", tmp_path / "job.toml")
    port, http_port = free_port(), free_port()
    injected = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}

    def start(pod, *on_loopback):
        (container,) = pod["spec"]["containers"]
        variables = {entry["name"]: entry["value"] for entry in container.get("env", [])} | injected
        words = [
            re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word) for word in container["args"]
        ]
        words = [word.replace("/data/", f"{tmp_path}/") for word in words]
        path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.defpath}"
        process = subprocess.Popen([*words, *on_loopback], env=os.environ | variables | {"PATH": path})
        running.enter_context(process)
        running.callback(process.terminate)
        return process

    cluster = DASK_JOB["spec"]["cluster"]["spec"]
    with ExitStack() as running:
        start(
            cluster["scheduler"],
            "--host=127.0.0.1",
            f"--port={port}",
            f"--dashboard-address=127.0.0.1:{http_port}",
        )
        start(cluster["worker"], "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0")
        assert start(DASK_JOB["spec"]["job"]).wait(timeout=300) == 0
        probe = cluster["scheduler"]["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{http_port}{probe}") as answer:
            assert answer.status == 200
    assert gd.load(tmp_path / "runs" / "gipca-fit" / "model.zarr").joint_rank == 2
