"""The manifests, against a real control plane. There is no kubelet, so no container runs."""

import json
import os
import shutil
import subprocess
from base64 import b64decode

import pytest
from manual import DEPLOY, blocks, make_certificate

from support import needs
from support.media import random_file
from support.processes import XORCAST, wait_until

pytestmark = pytest.mark.slow

GROUPS = 3
ADMIN_TOKEN = "for-this-test-alone"


class Cluster:
    """On the loopback of a host of its own. `sh` runs in its folder, which has what the manual asks for."""

    def __init__(self, host, processes, folder):
        self.host, self.folder = host, folder
        tools = needs.tool("servers/bin/kube-apiserver").parent
        self._environment = {"PATH": f"{tools}:{os.environ['PATH']}", "HOME": str(folder)}
        make_certificate(folder)
        (folder / "users.csv").write_text(f"{ADMIN_TOKEN},admin,1,system:masters\n")
        self.sh(
            "kubectl config set-cluster it --server=https://127.0.0.1:6443 --certificate-authority=cert.pem\n"
            f"kubectl config set-credentials it --token={ADMIN_TOKEN}\n"
            "kubectl config set-context it --cluster=it --user=it && kubectl config use-context it"
        )

        def start(command):
            with (folder / f"{command.split()[0]}.log").open("w") as log:
                arguments = [*host.prefix, *command.split()]
                processes.spawn(arguments, self._environment, cwd=folder, stdout=log, stderr=log)

        start("etcd --data-dir=etcd")
        start(
            f"kube-apiserver --etcd-servers=http://127.0.0.1:2379 --advertise-address={host.address} "
            "--bind-address=127.0.0.1 --tls-cert-file=cert.pem --tls-private-key-file=key.pem "
            "--token-auth-file=users.csv --service-cluster-ip-range=10.78.0.0/24 "
            "--service-account-key-file=cert.pem --service-account-signing-key-file=key.pem "
            "--service-account-issuer=it --disable-admission-plugins=TaintNodesByCondition"
        )
        self.sh("until kubectl get --raw=/readyz; do sleep 0.5; done")
        alone = "--kubeconfig=.kube/config --leader-elect=false --secure-port=0"
        controllers = "deployment,replicaset,serviceaccount,persistentvolume-binder,taint-eviction-controller"
        # Eviction needs the node controller, which must not miss the heartbeats of these made-up nodes.
        controllers += ",node-lifecycle-controller --node-monitor-grace-period=1h"
        start(f"kube-controller-manager {alone} --controllers={controllers}")
        start(f"kube-scheduler {alone}")

    def sh(self, script, **options):
        options |= {"env": self._environment, "cwd": self.folder, "text": True, "timeout": 120}
        return self.host.run("sh", "-ec", script, **options)

    def get(self, kind):
        items = json.loads(self.sh(f"kubectl get {kind} --output=json"))["items"]
        return {it["metadata"]["name"]: it for it in items}

    def add_node_and_volume(self, name):
        common = {"apiVersion": "v1", "metadata": {"name": name}}
        room = {"cpu": "16", "memory": "64Gi", "pods": "10"}
        volume = {
            "capacity": {"storage": "1Ti"},
            "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": "/v"},
        }
        for it in (
            {
                "kind": "Node",
                "status": {"allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]},
            },
            {"kind": "PersistentVolume", "spec": volume},
        ):
            self.sh("kubectl create -f -", input=json.dumps(common | it))

    def placed_pods(self):
        """By group. With no kubelet to say that it has stopped, a deleted pod stays, as on a dead node."""
        pods = [it for it in self.get("pods").values() if "deletionTimestamp" not in it["metadata"]]
        placed = {
            f"xorcast-{it['metadata']['labels']['group']}": it for it in pods if "nodeName" in it["spec"]
        }
        return placed if len(placed) == GROUPS else None


def claim_of(pod):
    (claim,) = (it["persistentVolumeClaim"] for it in pod["spec"]["volumes"] if "persistentVolumeClaim" in it)
    return claim["claimName"]


def environment_of(pod, secrets, root):
    """As a kubelet would make it, but with the Secret's volume and the others under `root`."""
    (container,) = pod["spec"]["containers"]
    found = {}
    for source in container["envFrom"]:
        found |= {k: b64decode(v).decode() for k, v in secrets[source["secretRef"]["name"]]["data"].items()}
    volumes = {it["name"]: it for it in pod["spec"]["volumes"]}
    for mount in container["volumeMounts"]:
        (folder := root / mount["mountPath"][1:]).mkdir(parents=True)
        if secret := volumes[mount["name"]].get("secret"):
            for name, value in secrets[secret["secretName"]]["data"].items():
                (folder / name).write_bytes(b64decode(value))
    for it in container["env"]:
        if "valueFrom" in it:
            value = pod["metadata"]["labels"][it["valueFrom"]["fieldRef"]["fieldPath"].split("'")[1]]
        else:
            value = it["value"]
        for name, earlier in found.items():
            value = value.replace(f"$({name})", earlier)
        if value.startswith("/"):
            assert value.startswith(tuple(mount["mountPath"] for mount in container["volumeMounts"]))
            value = f"{root}{value}"
        found[it["name"]] = value
    return found


def test_each_group_gets_a_node_a_volume_and_an_address_and_comes_back_on_another_node(
    lan, processes, tmp_path
):
    cluster = Cluster(lan.host(), processes, tmp_path)
    for number in range(GROUPS + 1):
        cluster.add_node_and_volume(f"node{number}")
    random_file(tmp_path / "library/a.ts", 1000)
    (tmp_path / "token").write_text("a token for this test alone\n")
    (tmp_path / "library.env").write_text(f"XORCAST_LIBRARY={tmp_path}/library\n")
    shutil.copytree(DEPLOY, tmp_path / "deploy")

    strictly = "kubectl apply --dry-run=server --validate=strict --warnings-as-errors -f"
    cluster.sh(f"{strictly} deploy/kubernetes")
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        cluster.sh(f"sed s/hostNetwork/hostNetwerk/ deploy/kubernetes/groups.yaml | {strictly} -")
    assert "unknown field" in refusal.value.stderr

    cluster.sh(*blocks("Kubernetes"))
    pods, services = wait_until(cluster.placed_pods), cluster.get("services")
    assert len({it["spec"]["nodeName"] for it in pods.values()}) == GROUPS
    assert len(set(map(claim_of, pods.values()))) == GROUPS
    for number in range(GROUPS):
        service = services[f"xorcast-{number}"]["spec"]
        labels = {name: it["metadata"]["labels"].items() for name, it in pods.items()}
        assert [name for name in pods if service["selector"].items() <= labels[name]] == [f"xorcast-{number}"]
        assert [(it["nodePort"], it["targetPort"]) for it in service["ports"]] == [(30700 + number, 8700)]

    # As the node controller marks a node whose heartbeats have stopped.
    dead = pods["xorcast-1"]["spec"]["nodeName"]
    silent = json.dumps({"status": {"conditions": [{"type": "Ready", "status": "Unknown"}]}})
    cluster.sh(f"kubectl patch node {dead} --subresource=status --patch '{silent}'")
    wait_until(lambda: (cluster.placed_pods() or pods)["xorcast-1"]["spec"]["nodeName"] != dead)
    pod = cluster.placed_pods()["xorcast-1"]
    assert claim_of(pod) == claim_of(pods["xorcast-1"])

    (container,) = pod["spec"]["containers"]
    environment = environment_of(pod, cluster.get("secrets"), tmp_path / "pod")
    assert container["command"][0] == "xorcast"
    server = processes.spawn([*cluster.host.prefix, *XORCAST, *container["command"][1:]], environment)
    assert "over udp://239.255.79.1:8700" in server.stdout.readline()
    ports = {it["name"]: it["containerPort"] for it in container["ports"]}
    for kind in "startup", "readiness", "liveness":
        probe = container[f"{kind}Probe"]["httpGet"]
        url = f"{probe['scheme']}://127.0.0.1:{ports[probe['port']]}{probe['path']}"
        assert cluster.sh(f"curl -fsS --cacert cert.pem {url}") == (
            "ready\n" if kind == "readiness" else "ok\n"
        )
    key = cluster.host.run(*XORCAST, "site", "add", "ferry", env=os.environ | environment, text=True).strip()
    doctor = "doctor", "https://127.0.0.1:8700", f"--tls-ca={tmp_path}/cert.pem"
    cluster.host.run(*XORCAST, *doctor, env=os.environ | {"XORCAST_TOKEN": key})
