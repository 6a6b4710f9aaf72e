"""What is in deploy/: run where that is possible, and else checked against its schema."""

import contextlib
import importlib.metadata
import os
import re
import shutil
import socket
import subprocess
import sys

import jsonschema
import pytest
import yaml
from distributed.system import MEMORY_LIMIT
from distributed.worker_memory import parse_memory_limit

import sparseap
from benchmarks.namespaces import bridged, ip, namespace, new_hosts
from tests.paths import ROOT
from tests.processes import BIN, assert_saved, latest_checkpoint, started, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

DEPLOY = ROOT / "deploy"
PATH = f"{BIN}{os.pathsep}{os.environ['PATH']}"

KNOCK = """
import socket, ssl, sys
address, folder = sys.argv[1:]
for certified in False, True:
    context = ssl.create_default_context(cafile=f"{folder}/ca.pem")
    context.check_hostname = False
    if certified:
        context.load_cert_chain(f"{folder}/client.pem", f"{folder}/client.key")
    try:
        greeting = context.wrap_socket(socket.create_connection(address.split(":"))).recv(8)
    except (ssl.SSLError, ConnectionResetError):
        greeting = b""
    print("greeted" if greeting else "refused")
"""


def run(*command, check=True, **env):
    env = os.environ | {"PATH": PATH} | env
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=env)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def script(file, body):
    file.write_text(f"#!/bin/sh\n{body}\n")
    file.chmod(0o755)
    return file


@pytest.fixture
def certificates(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    run(DEPLOY / "certificates.sh", tmp_path / "tls")
    return tmp_path / "tls"


@pytest.fixture
def hosts():
    """Four network namespaces on a bridge of their own, by address. None has a way out."""
    with contextlib.ExitStack() as stack:
        try:
            hosts = stack.enter_context(new_hosts(4))
            stack.enter_context(bridged(hosts))
        except (FileNotFoundError, subprocess.CalledProcessError):
            pytest.skip("this needs root, iproute2 and a kernel with network bridges")
        yield hosts


def test_a_tls_cluster_across_hosts(hosts, certificates, store, tmp_path):
    head, *workers, desk = hosts
    ssh = script(
        tmp_path / "ssh", f'exec ip netns exec "sparseap-{os.getpid()}-${{1##*.}}" sh -c "$2"'
    )
    run(DEPLOY / "hosts.sh", "start", certificates, head, *workers, SSH=ssh)
    log = certificates / f"scheduler-{head}.log"
    wait_for(lambda: log.exists() and log.read_text().count("Register worker") == 2)

    output, inside = tmp_path / "out.parquet", ("ip", "netns", "exec", hosts[desk])
    line = store, "-o", output, "--blocks", 2, "--max-iter", 40, "--scheduler", f"tls://{head}:8786"
    run(*inside, "sparseap", "submit", *line, DASK_CONFIG=certificates)
    wait_for(lambda: sparseap.status(output)["state"] not in ("queued", "running"))
    assert sparseap.status(output)["error"] is None
    assert_saved(output, sparseap.cluster(store, max_iter=40))

    # This client trusts the cluster, but has no certificate to show.
    stranger = {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": certificates / "ca.pem"}
    refused = run(*inside, "sparseap", "cluster", *line, check=False, **stranger)
    assert refused.returncode == 2
    assert refused.stderr.startswith("error: cannot reach the Dask scheduler")

    for address in head, *workers:
        sockets = run("ip", "netns", "exec", hosts[address], "ss", "-Hltn").stdout.splitlines()
        exposed = [s for s in (each.split()[3] for each in sockets) if not s.startswith("127.")]
        assert exposed
        for each in exposed:
            greetings = run(*inside, sys.executable, "-c", KNOCK, each, certificates).stdout
            assert greetings.split() == ["refused", "greeted"], each

    run(DEPLOY / "hosts.sh", "stop", certificates, head, *workers, SSH=ssh)
    wait_for(lambda: not any(run("ip", "netns", "pids", name).stdout for name in hosts.values()))


SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=alias NodeHostname={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=4000
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture
def slurm(tmp_path):
    """Runs a command of a Slurm with one node, which has a network namespace to itself."""
    if not (shutil.which("slurmctld") and shutil.which("ip") and os.geteuid() == 0):
        pytest.skip("this needs root, iproute2, slurmctld, slurmd and slurm-client")
    (folder := tmp_path / "slurm").mkdir()
    host = socket.gethostname().partition(".")[0]
    conf = folder / "slurm.conf"
    conf.write_text(SLURM_CONF.format(host=host, folder=folder, cpus=os.cpu_count()))
    with namespace("slurm") as name:
        # With no address but loopback, getaddrinfo would find none at all for Slurm.
        ip(f"-n {name} address add 10.0.0.1/32 dev lo")

        def command(*line):
            return run(
                "nsenter", f"--net=/run/netns/{name}", *line, SLURM_CONF=str(conf)
            ).stdout.strip()

        command("slurmctld")
        command("slurmd")
        wait_for(lambda: command("sinfo", "--noheader", "--format=%T") == "idle")
        yield command


@pytest.mark.slow
def test_the_slurm_script_stops_and_resumes(slurm, certificates, store, tmp_path):
    output, log = tmp_path / "out.parquet", tmp_path / "log"

    def submit(iterations, *more):
        options = "--convergence-iter", 10**6, "--checkpoint-every", 10, "--max-iter", iterations
        script = DEPLOY / "slurm.sh", certificates, store, output, *options
        return slurm("sbatch", "--parsable", "--nodes=1", f"--output={log}", *more, *script)

    def ending(job):
        wait_for(lambda: not slurm("squeue", "--noheader"), 200)
        return re.search(r"JobState=(\w+)", slurm("scontrol", "show", "job", job))[1]

    # The script asks for a signal five minutes ahead of the limit.
    job = submit(10**6, "--time=6", "--export=ALL,DASK_LOGGING__DISTRIBUTED=info")
    assert ending(job) == "FAILED", log.read_text()
    last = latest_checkpoint(tmp_path / "out.parquet.checkpoint")
    assert f"resume from iteration {last}" in log.read_text()
    assert f"Threads: {os.cpu_count()} " in " ".join(log.read_text().split())

    assert ending(submit(last + 10)) == "COMPLETED", log.read_text()
    assert re.search(rf"resumed from +{last:,}\n", log.read_text())
    assert not re.search("Traceback|CANCELLED", log.read_text())
    assert_saved(output, sparseap.cluster(store, max_iter=last + 10, convergence_iter=10**6))


@pytest.mark.slow
def test_the_image_would_compile_nothing_more(store, tmp_path, monkeypatch):
    """The Dockerfile's files and compile step, in its layout and with its settings."""
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    for *sources, target in (
        x.split()[1:] for x in dockerfile.splitlines() if x.startswith("COPY")
    ):
        os.makedirs(tmp_path / os.path.dirname(target[1:]), exist_ok=True)
        run("cp", "-r", *(ROOT / each for each in sources), tmp_path / target[1:])
    install = "install", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site"
    run(sys.executable, "-m", "pip", *install, tmp_path / "src")
    env = {
        "PYTHONPATH": tmp_path / "site",
        "NUMBA_CACHE_DIR": tmp_path / "cache",
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
    }
    monkeypatch.chdir(tmp_path)
    run(sys.executable, tmp_path / re.search(r"python /(\S+)", dockerfile)[1], **env)
    compiled = sorted(tmp_path.rglob("*.kernel"))
    sources = (file.read_text() for file in (ROOT / "sparseap/kernels").glob("*.py"))
    kernels = {name for text in sources for name in re.findall(r"@kernel\ndef (\w+)", text)}
    assert kernels <= {file.name.split(".")[-3] for file in compiled}
    options = "--checkpoint", tmp_path / "saved", "--blocks", 3, "-o", tmp_path / "out.parquet"
    run(sys.executable, "-m", "sparseap", "cluster", store / "edges", *options, **env)
    assert sorted(tmp_path.rglob("*.kernel")) == compiled
    assert_saved(tmp_path / "out.parquet", sparseap.cluster(store / "edges"))


def test_the_scripts_pass_shellcheck():
    run("shellcheck", *DEPLOY.glob("*.sh"))


def assert_guarded(command):
    assert "--dashboard-address=127.0.0.1:0" in command
    assert "scheduler" not in command or "--protocol=tls" in command


def test_the_compose_file_follows_its_schema():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert not any("ports" in service for service in services.values())
    for name in "scheduler", "worker":
        assert_guarded(services[name]["command"])


def test_a_compose_worker_takes_all_of_its_containers_memory():
    command = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["worker"]["command"]
    options = dict(word.split("=") for word in command if "=" in word)
    limit = options.get("--memory-limit", "auto")
    threads = int(options["--nthreads"])
    assert parse_memory_limit(limit, threads, total_cores=64, logger=None) == MEMORY_LIMIT


def daskjob_command(folder, program):
    """With stand-ins for sparseap, and for the wait for workers."""
    job = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())["spec"]
    assert job["job"]["spec"]["restartPolicy"] == "Never"
    [container] = job["job"]["spec"]["containers"]
    workers = job["cluster"]["spec"]["worker"]["replicas"]
    script(folder / "python", f'echo "$2" | grep -q "wait_for_workers({workers},"')
    script(folder / "sparseap", f'cd "{folder}"; echo "$1" >>tries; {program}')
    return "/usr/bin/env", f"PATH={folder}:{PATH}", *container["command"], *container["args"]


@pytest.mark.parametrize(
    ("program", "tries", "status"),
    [("exit 2", 1, 2), ("exit 1", 5, 1), ('[ "$(wc -l <tries)" -eq 2 ]', 2, 0)],
)
def test_the_daskjob_ends(program, tries, status, tmp_path):
    assert run(*daskjob_command(tmp_path, program), check=False).returncode == status
    assert (tmp_path / "tries").read_text().split() == ["cluster"] * tries


def test_the_daskjob_lets_its_run_save_a_checkpoint_when_stopped(tmp_path):
    program = "trap 'touch saved; exit 1' TERM; touch ready; while :; do sleep 0.05; done"
    with started(*daskjob_command(tmp_path, program)) as process:
        wait_for((tmp_path / "ready").exists)
        process.terminate()
        assert process.wait() == 1
    assert (tmp_path / "saved").exists()
    assert (tmp_path / "tries").read_text().split() == ["cluster"]


def test_the_daskjob_follows_the_operators_schema():
    def closed(schema):
        """Kubernetes drops a misspelt field silently."""
        if isinstance(schema, dict) and isinstance(schema.get("properties"), dict):
            schema = {"additionalProperties": False} | schema
        return {k: closed(v) for k, v in schema.items()} if isinstance(schema, dict) else schema

    [file] = (
        f for f in importlib.metadata.files("dask-kubernetes") if f.match("crds/daskjob.yaml")
    )
    [version] = yaml.safe_load(file.read_text())["spec"]["versions"]
    job = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())
    assert job["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(closed(schema)).validate(job["spec"])
    for role in job["spec"]["cluster"]["spec"].values():
        assert_guarded(role["spec"]["containers"][0]["args"])
