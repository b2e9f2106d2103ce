"""The image and the manifest, and our CRI decoder against the schema in containerd's binary."""

import json
import subprocess
import tarfile
from contextlib import suppress
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit_drivers.platforms import cri
from nfvpermit_drivers.platforms.protobuf import repeated
from nfvpermit_drivers.resctrl.locks import CLAIM_FILE
from tests.platforms.cri_schema import cri_messages
from tests.platforms.runtimes import Containerd, Podman
from tests.support.needs import REPO, need, need_program

BASE_PACKAGES = ["python3-venv", "libstdc++6", "dash", "base-passwd"]
texts = st.text(max_size=200)
maps = st.dictionaries(st.text("abc./", max_size=8), texts, max_size=3)


@pytest.fixture(scope="module")
def manifest():
    command = [need_program("kubectl", "kubernetes-client"), "kustomize", "configs/kubernetes"]
    text = subprocess.run(command, cwd=REPO, check=True, capture_output=True).stdout
    return {item["kind"]: item for item in yaml.safe_load_all(text)}


@pytest.mark.parametrize("version", ["1.30", "1.35"])
def test_the_manifest_passes_a_strict_schema_check(manifest, version):
    assert set(manifest) == {"Namespace", "ConfigMap", "DaemonSet"}
    for item in manifest.values():
        kubernetes_validate.validate(item, version, strict=True)
    misspelt = json.loads(json.dumps(manifest["DaemonSet"]).replace("hostPID", "hostPid"))
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, version, strict=True)


def test_the_pod_shares_the_folder_of_the_hosts_claim(manifest):
    spec, folder = manifest["DaemonSet"]["spec"]["template"]["spec"], str(Path(CLAIM_FILE).parent)
    (name,) = (m["name"] for m in spec["containers"][0]["volumeMounts"] if m["mountPath"] == folder)
    (volume,) = (volume for volume in spec["volumes"] if volume["name"] == name)
    assert volume["hostPath"]["path"] == folder


def test_our_requests_mean_what_we_think():
    schema = cri_messages()
    pods = schema.ListPodSandboxRequest(filter={"state": {"state": "SANDBOX_READY"}})
    running = schema.ListContainersRequest(filter={"state": {"state": "CONTAINER_RUNNING"}})
    assert schema.ListPodSandboxRequest.FromString(cri.READY_PODS) == pods
    assert schema.ListContainersRequest.FromString(cri.RUNNING_CONTAINERS) == running
    status = schema.ContainerStatusRequest(container_id="c" * 200, verbose=True)
    assert schema.ContainerStatusRequest.FromString(cri.status_request("c" * 200)) == status


@given(texts, texts, texts, texts, maps, st.integers(0, 2**63 - 1), st.integers(1, 2**22))
def test_we_decode_what_the_real_schema_encodes(key, name, space, value, others, created, pid):
    schema = cri_messages()
    shared = {"id": key, "created_at": created, "labels": others}
    metadata = {"name": name, "namespace": space, "uid": "u", "attempt": 3}
    pod = shared | {"metadata": metadata, "annotations": others | {"nfvpermit/profile": value}}
    (entry,) = repeated(schema.ListPodSandboxResponse(items=[pod]).SerializeToString(), 1)
    found, found_created = cri.parse_pod(entry)
    assert (found.id, found.name, found.namespaces) == (key, f"{space}.{name}", (space,))
    assert (found.labels, found_created) == ({"profile": value}, created)

    container = shared | {"metadata": {"name": name, "attempt": 1}, "state": "CONTAINER_RUNNING"}
    listed = container | {"pod_sandbox_id": space, "image": {"image": value}}
    (entry,) = repeated(schema.ListContainersResponse(containers=[listed]).SerializeToString(), 1)
    assert cri.ids_of(entry) == (key.encode(), space.encode())
    assert cri.parse_container(entry) == (key, name, value)

    info = others | {"info": json.dumps({"pid": pid})}
    status = schema.ContainerStatusResponse(status=container, info=info)
    assert cri.parse_status(status.SerializeToString(), Path("/dev/null")).pid == pid
    status.status.state = 2
    assert cri.parse_status(status.SerializeToString(), Path("/dev/null")) is None


def base_image(archive):
    """This machine's own Debian packages for Python, as a root file system."""

    def query(*arguments):
        return subprocess.run(["dpkg-query", *arguments], capture_output=True, text=True).stdout

    installed = query("-W", "-f=${Package}\t${Depends}, ${Pre-Depends}\n").splitlines()
    depends = dict(line.split("\t") for line in installed)
    need(all(package in depends for package in BASE_PACKAGES), f"the packages {BASE_PACKAGES}")
    packages = list(BASE_PACKAGES)
    for package in packages:
        names = {word.partition(":")[0].strip(",") for word in depends[package].split()}
        packages += sorted(names.intersection(depends).difference(packages))
    listed = (Path(line) for line in query("-L", *packages).splitlines() if line.startswith("/"))
    files = {file.parent.resolve() / file.name for file in listed if file.name}
    files |= {Path(top) for top in ("/bin", "/lib", "/lib64", "/sbin", "/tmp", "/usr/bin/sh")}
    with tarfile.open(archive, "w") as tar:
        for file in sorted(files):
            if not file.is_relative_to("/usr/share") or "python" in file.parts[-2:][0]:
                with suppress(FileNotFoundError):
                    tar.add(file, recursive=False)
    return archive


def build_image(sandbox, name):
    need_program("buildah")
    need((wheels := REPO / ".rig/wheels").is_dir(), "the wheels that .ci/platforms fetches")
    podman = Podman(sandbox, serve=False)
    podman("import", base_image(sandbox.folder / "base.tar"), "localhost/base")
    arguments = ["BASE=localhost/base", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"]
    podman(
        *("build", "--pull-never", "--isolation=chroot", "--layers=false", f"--tag={name}"),
        *("--ulimit=nofile=1024", "--ulimit=nproc=1024", f"--volume={wheels}:/wheels:ro"),
        *(f"--build-arg={argument}" for argument in arguments),
        REPO,
    )
    podman("save", "-o", sandbox.folder / "image.tar", name)
    return sandbox.folder / "image.tar"


def as_the_kubelet_would(manifest, sandbox, mock_root):
    """The DaemonSet's pod options and container config. The mock stands in for resctrl."""
    spec = manifest["DaemonSet"]["spec"]["template"]["spec"]
    (container,) = spec["containers"]
    volumes, mounts = {volume["name"]: volume for volume in spec["volumes"]}, []
    for mount in container["volumeMounts"]:
        volume, inside = volumes[mount["name"]], mount["mountPath"]
        source = volume.get("hostPath", {}).get("path", f"/run/volumes/{mount['name']}")
        if source == "/sys/fs/resctrl":
            source, inside = str(mock_root), "/mock"
        sandbox.run("mkdir", "-p", source)
        for file, text in manifest["ConfigMap"]["data"].items() if "configMap" in volume else ():
            sandbox.outside(f"{source}/{file}").write_text(text)
        mounts += [{"host_path": source, "container_path": inside, "readonly": "readOnly" in mount}]
    rights = container["securityContext"]
    security = {
        "run_as_user": {"value": rights["runAsUser"]},
        "readonly_rootfs": rights["readOnlyRootFilesystem"],
        "seccomp": {"profile_type": rights["seccompProfile"]["type"]},
        "capabilities": {f"{k}_capabilities": v for k, v in rights["capabilities"].items()},
    }
    shared = {"pid": spec.get("hostPID"), "network": spec.get("hostNetwork")}
    settings = {"image": {"image": container["image"]}, "mounts": mounts, "security": security}
    settings["args"] = [*container["args"], "--root", "/mock"]
    return {kind: "NODE" for kind in shared if shared[kind]}, settings, container


def test_the_image_builds_and_protects_a_pod_with_the_manifests_rights(manifest, sandbox, host):
    runtime = Containerd(sandbox)
    options, settings, container = as_the_kubelet_would(manifest, sandbox, host.root)
    runtime.load(build_image(sandbox, container["image"]), container["image"])
    pod = runtime.run_pod("nfvpermit", "daemon", **options)
    daemon = runtime.run_container(pod, "nfvpermit", **settings)
    host.daemon = runtime.server

    ours, as_a_user = {"nfvpermit/profile": "firewall"}, {"run_as_user": {"value": 1000}}
    runtime.run_container(runtime.run_pod("tenant", "greedy", ours), "main")
    vnf = runtime.run_container(runtime.run_pod("default", "fw", ours), "main", as_a_user)
    host.expect_threads("default.fw", [pid := runtime.pid(vnf)])
    host.wait_for_warning("tenant.greedy (cri) is not protected: 'tenant' is not among")
    with host.traffic(host.veth_of(pid)):
        host.wait_until(lambda: (host.vnf("default.fw").get("rate_gbps") or 0) > 0.001, "a rate")

    assert "/kubepods/" in sandbox.outside("/var/lib/nfvpermit/discovered.json").read_text()
    ready = container["readinessProbe"]["exec"]["command"]
    assert runtime.call("ExecSync", container_id=daemon, cmd=ready).exit_code == 0
    (port,) = (port["containerPort"] for port in container["ports"])
    url = f"http://127.0.0.1:{port}{container['livenessProbe']['httpGet']['path']}"
    assert 'vnf="default.fw"' in sandbox.run("busybox", "wget", "-qO-", url)

    runtime.call("StopContainer", container_id=daemon, timeout=60)
    assert runtime.call("ContainerStatus", container_id=daemon).status.exit_code == 0
    assert host.threads("default.fw") == {pid}  # through a rolling update
    again = runtime.run_container(pod, "nfvpermit", **settings)
    host.wait_until(lambda: host.vnf("default.fw"), "the next daemon")
    runtime.call("StopContainer", container_id=again, timeout=60)
    resetting = settings | {
        "args": ["reset", "--config=/etc/nfvpermit/nfvpermit.toml", "--root=/mock"]
    }
    runtime.run_container(pod, "reset", **resetting)
    host.wait_until(lambda: not host.groups(), "reset")
