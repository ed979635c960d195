"""The files of deploy/ that no test can run here. deploy/slurm/try-on-one-node.sh runs Slurm's."""

import copy
import re
import shlex
import tomllib
from importlib import metadata
from pathlib import Path

import dask
import pytest
import yaml
from dask.utils import parse_bytes

from dsspline import __version__

ROOT = Path(__file__).parents[2]
CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def read_yaml(name):
    return yaml.safe_load((ROOT / "deploy" / name).read_text())


def strict(schema):
    """The schema, refusing the misspelt keys that Kubernetes would silently drop."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: strict(s) for name, s in schema["properties"].items()}
        if not schema.get("x-kubernetes-preserve-unknown-fields"):
            schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = strict(schema["items"])
    return schema


@pytest.fixture(scope="module")
def definition():
    try:
        path = metadata.distribution("dask-kubernetes").locate_file(CRD)
    except metadata.PackageNotFoundError:
        pytest.skip("needs dask-kubernetes")
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]


@pytest.fixture(scope="module")
def problems(definition):
    jsonschema = pytest.importorskip("jsonschema")
    schema = definition["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    validator = jsonschema.Draft4Validator(strict(schema))
    return lambda spec: [error.message for error in validator.iter_errors(spec)]


def test_the_manifest_meets_the_operators_definition(definition, problems):
    manifest = read_yaml("kubernetes/cluster.yaml")
    assert manifest["apiVersion"] == f"{definition['group']}/{definition['versions'][0]['name']}"
    assert manifest["kind"] == definition["names"]["kind"]
    assert problems(manifest["spec"]) == []


@pytest.mark.parametrize("mistake", [{"imagee": "x"}, {"resources": {"limits": {"cpu": [2]}}}])
def test_that_validation_catches_mistakes(problems, mistake):
    spec = copy.deepcopy(read_yaml("kubernetes/cluster.yaml")["spec"])
    spec["worker"]["spec"]["containers"][0].update(mistake)
    assert problems(spec)


def test_the_pods_run_this_release_with_commands_that_dask_accepts():
    from distributed.cli import dask_scheduler, dask_worker

    spec = read_yaml("kubernetes/cluster.yaml")["spec"]
    parsed = {}
    for role, command in [("scheduler", dask_scheduler.main), ("worker", dask_worker.main)]:
        (container,) = spec[role]["spec"]["containers"]
        assert container["image"] == f"dsspline:{__version__}"
        assert container["args"][:2] == ["dask", role]
        parsed[role] = command.make_context(role, container["args"][2:]).params
        assert parsed[role]["preload_argv"] == ()  # Where Dask puts options that it does not know.
    pod_limit = parse_bytes(container["resources"]["limits"]["memory"])
    assert parse_bytes(parsed["worker"]["memory_limit"]) < pod_limit


def test_the_scheduler_is_closed_to_outsiders():
    cluster = read_yaml("kubernetes/cluster.yaml")
    policy = read_yaml("kubernetes/network-policy.yaml")
    label = {"dask.org/cluster-name": cluster["metadata"]["name"]}
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert label.items() <= service["selector"].items()
    assert policy["spec"]["podSelector"]["matchLabels"] == label


@pytest.mark.parametrize(
    ("system", "job_class", "directive"),
    [
        ("slurm", "SLURMJob", "#SBATCH --cpus-per-task=8"),
        ("pbs", "PBSJob", "#PBS -l select=1:ncpus=8:mem=16GB"),
    ],
)
def test_each_queue_configuration_gives_a_job_of_single_threaded_workers(
    tmp_path, monkeypatch, system, job_class, directive
):
    module = pytest.importorskip(f"dask_jobqueue.{system}")
    monkeypatch.chdir(tmp_path)
    settings = read_yaml(f"{system}/jobqueue.yaml")["jobqueue"][system]
    assert settings.keys() <= dask.config.get(f"jobqueue.{system}").keys()
    with dask.config.set({f"jobqueue.{system}.{key}": v for key, v in settings.items()}):
        script = getattr(module, job_class)("tcp://127.0.0.1:1", name="worker").job_script()
    assert directive in script
    assert "--nthreads 1 --memory-limit 2.00GiB --nworkers 8" in script


@pytest.fixture(scope="module")
def project():
    return tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_conda_environment_has_every_dependency_with_its_bound(project):
    def bounds(requirements):
        return {re.sub(r"\[.*\]", "", r).lower() for r in requirements if isinstance(r, str)}

    assert bounds(project["dependencies"]) <= bounds(read_yaml("environment.yml")["dependencies"])


def test_the_container_recipe_names_files_and_extras_that_exist(project):
    recipe = (ROOT / "deploy/Dockerfile").read_text()
    copies = [shlex.split(line)[1:-1] for line in recipe.splitlines() if line.startswith("COPY")]
    copied = {name for names in copies for name in names}
    assert all((ROOT / name).exists() for name in copied)
    assert {"pyproject.toml", "dsspline", project["readme"], *project["license-files"]} <= copied
    (extras,) = re.findall(r"/source\[(.*?)\]", recipe)
    assert set(extras.split(",")) <= project["optional-dependencies"].keys()
