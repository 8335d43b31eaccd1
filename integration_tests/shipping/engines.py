"""Two ways to build and run the image: a Docker engine, or buildah, which needs no daemon."""

import hashlib
import json
import os
import shutil
import ssl
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import docker

from integration_tests.harness.process import PATIENCE_SECONDS, ROOT, Result, run
from integration_tests.harness.programs import cached, missing

MOUNT = "/config"
WORKING_DIRECTORY = "/tmp"  # The platform's is not the image's.
DEPENDENCIES_FOLLOW_FROM = ["Dockerfile", "constraints.txt", "pyproject.toml", "setup.py"]
BASE = "localhost/debian-python"


@contextmanager
def container_engine(folder):
    with ExitStack() as stack:
        engine = _docker() or _buildah(folder, stack)
        stack.callback(engine.clean_up)
        yield engine


def _docker():
    if not (os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()):
        return None
    try:
        return Docker(docker.from_env())
    except docker.errors.DockerException:
        return None


def _buildah(folder, stack):
    if not (shutil.which("buildah") and shutil.which("debootstrap") and os.geteuid() == 0):
        missing("building the image needs a Docker engine, or root with buildah and debootstrap")
    stores, _ = stack.enter_context(cached("buildah"))
    inputs = b"".join((ROOT / name).read_bytes() for name in DEPENDENCIES_FOLLOW_FROM)
    store = stores / hashlib.sha256(inputs).hexdigest()[:16]
    for outdated in set(stores.glob("*")) - {store}:
        shutil.rmtree(outdated)
    return Buildah(store, folder / "buildah")


class Docker:
    """Builds on the Dockerfile's default base, which it pulls."""

    def __init__(self, client):
        self._client = client
        self._tags = []

    def build(self, **arguments):
        tag = f"destination-ingress-test:{uuid.uuid4().hex}"
        buildargs = {**_pip_index(), **arguments}
        self._client.images.build(path=str(ROOT), tag=tag, buildargs=buildargs, forcerm=True)
        self._tags.append(tag)
        return tag

    def settings(self, image):
        return self._client.images.get(image).attrs["Config"]

    def shell(self, image, script, folder):
        container = self._client.containers.run(
            image,
            entrypoint=["sh", "-c", script],
            volumes=[f"{folder}:{MOUNT}:ro"],
            working_dir=WORKING_DIRECTORY,
            network_mode="host",
            detach=True,
        )
        try:
            code = container.wait(timeout=PATIENCE_SECONDS)["StatusCode"]
            return Result(code, container.logs(stderr=False), container.logs(stdout=False))
        finally:
            container.remove(force=True)

    def clean_up(self):
        for tag in self._tags:
            self._client.images.remove(tag)


class Buildah:
    """Builds on a minimal Debian and pulls nothing. Its store keeps layers, as Docker's does."""

    def __init__(self, store, scratch):
        self._command = _buildah_command(store, scratch, "overlay")
        self._has_layers = not run([*self._command, "from", "scratch"]).code
        if not self._has_layers:  # As in most containers. vfs copies the whole image for a layer.
            self._command = _buildah_command(scratch, scratch, "vfs")
        self._scratch = scratch
        self._containers = {}
        if run([*self._command, "inspect", "--type=image", BASE]).code:
            self._make_base()

    def build(self, **arguments):
        tag = f"localhost/{uuid.uuid4().hex}"
        options = [f"--layers={self._has_layers}", "--pull-never", "--isolation=chroot"]
        options.append(f"--tag={tag}")
        arguments = {"BASE_IMAGE": BASE, **_pip_index(), **arguments}
        if certificates := _pip_setting("cert") or ssl.get_default_verify_paths().cafile:
            options.append(f"--volume={certificates}:/run/pip-ca.crt:ro")
            arguments["PIP_CERT"] = "/run/pip-ca.crt"
        options += [f"--build-arg={name}={value}" for name, value in arguments.items()]
        self._buildah("build", *options, ROOT)
        return tag

    def settings(self, image):
        return json.loads(self._buildah("inspect", "--type=image", image))["OCIv1"]["config"]

    def shell(self, image, script, folder):
        if image not in self._containers:
            self._containers[image] = self._buildah("from", "--pull-never", image)
        options = ["--isolation=chroot", f"--workingdir={WORKING_DIRECTORY}"]
        options.append(f"--volume={folder}:{MOUNT}:ro")
        return run([*self._command, "run", *options, self._containers[image], "sh", "-c", script])

    def clean_up(self):
        self._buildah("rm", "--all")
        shutil.rmtree(self._scratch)

    def _make_base(self):
        container = self._buildah("from", "scratch")
        self._buildah("add", "--quiet", container, _debian_archive(), "/")
        self._buildah("config", "--env=PATH=/usr/sbin:/usr/bin:/sbin:/bin", container)
        self._buildah("commit", "--quiet", "--rm", container, BASE)

    def _buildah(self, *arguments):
        return _output(*self._command, *arguments)


def _buildah_command(store, scratch, driver):
    folders = [f"--root={store}/{driver}", f"--runroot={scratch}/{driver}-run"]
    # In a namespace, not even a kill leaves a mount behind.
    return ["unshare", "--mount", "buildah", f"--storage-driver={driver}", *folders]


def _debian_archive():
    suite, mirror = _debian_source()
    with cached(f"debian-{suite}") as (folder, empty):
        if empty:
            shutil.rmtree(folder, ignore_errors=True)
            tree = folder / "tree"
            tree.mkdir(parents=True)
            options = ["--variant=minbase", "--include=python3,python3-venv,ca-certificates"]
            # debootstrap mounts /proc and /sys. In a namespace, not even a kill leaves them behind.
            _output("unshare", "--mount", "debootstrap", *options, suite, tree, mirror)
            unused = ["--exclude=./dev/*", "--exclude=*.deb", "--exclude=./usr/share/doc"]
            _output("tar", "--create", "--file", folder / "base.tar", *unused, "-C", tree, ".")
            shutil.rmtree(tree)
    return folder / "base.tar"


def _debian_source():
    """This machine's Debian release, and the mirror that its apt takes it from."""
    query = ["apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)", "Label: Debian"]
    sources = (line.split() for line in _output(*query).splitlines())
    releases = [source for source in sources if "-" not in source[0]]  # Not bookworm-updates.
    if not releases:
        missing("the base image is made from apt's Debian mirror; on Debian, run apt-get update")
    return releases[0]


def _pip_index():
    url = _pip_setting("index-url")
    return {"PIP_INDEX_URL": url} if url else {}


def _pip_setting(name):
    lines = _output(sys.executable, "-m", "pip", "config", "list").splitlines()
    settings = dict(line.split("=", 1) for line in lines)
    keys = (f"{section}.{name}" for section in (":env:", "install", "global"))
    return next((settings[key].strip("'") for key in keys if key in settings), None)


def _output(*command):
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()
