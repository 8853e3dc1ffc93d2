"""The README's commands work as written, on three hosts in network namespaces of our own."""

import json
import os
import re

from harness.files import MIB, content, write_synced
from harness.sandbox import REPOSITORY, SHOAL

HOSTS = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]
# The hosts run no ssh. Each has a home folder named by its address, and scp copies between those.
SCP = 'scp() { cp -p "$1" "../${2%%:*}/${2#*:}"; }'


def steps_in_the_readme():
    """(host, commands) for each comment such as `# On 10.77.0.2 and 10.77.0.3`."""
    section = (REPOSITORY / "README.md").read_text().split("\n## Three machines\n")[1].split("\n## ")[0]
    script = "".join(re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL))
    before, *parts = re.split(r"^# On (.*)\n", script, flags=re.MULTILINE)
    assert before == "", "the README has commands for no host"
    for heading, commands in zip(parts[::2], parts[1::2]):
        hosts = HOSTS if heading.startswith("each") else re.findall(r"\d+\.\d+\.\d+\.\d+", heading)
        assert hosts and set(hosts) <= set(HOSTS), heading
        yield from ((host, commands) for host in hosts)


def make_network(sandbox):
    """The bridge has a namespace too, so nothing leads from these hosts to the machine's own network."""
    os.makedirs("/run/netns", exist_ok=True)
    sandbox.run("mount", "-t", "tmpfs", "namespaces", "/run/netns")
    commands = ["netns add switch", "-n switch link add bridge type bridge", "-n switch link set bridge up"]
    for number, host in enumerate(HOSTS):
        commands += [f"netns add {host}",
                     f"-n switch link add port{number} type veth peer name eth0 netns {host}",
                     f"-n switch link set port{number} master bridge up",
                     f"-n {host} address add {host}/24 dev eth0",
                     f"-n {host} link set eth0 up",
                     f"-n {host} link set lo up"]
    for command in commands:
        sandbox.run("ip", *command.split())


def test_the_readme_makes_one_file_system_of_three_machines(sandbox):
    def run_on(host, commands):
        return sandbox.run("nsenter", f"--net=/run/netns/{host}", "bash", "-euc", f"{SCP}\n{commands}",
                           cwd=homes[host], env={"PATH": f"{sandbox.path}/bin:{os.environ['PATH']}"})

    make_network(sandbox)
    (sandbox.folder("bin") / "shoal").symlink_to(SHOAL)
    homes = {host: sandbox.folder(host) for host in HOSTS}
    for host, commands in steps_in_the_readme():
        run_on(host, commands)

    first, second, third = (homes[host] / "shared" for host in HOSTS)
    assert all(map(os.path.ismount, (first, second, third)))
    status = json.loads(run_on(HOSTS[2], "shoal status --json --ticket ticket").stdout)
    assert status["health"] == "ok"
    assert sorted(node["address"] for node in status["nodes"]) == [f"{host}:7400" for host in HOSTS]
    write_synced(first / "file", content("before", 5 * MIB))
    assert (second / "file").read_bytes() == (third / "file").read_bytes() == content("before", 5 * MIB)

    # The first machine drops off the network without a word, as in a power cut.
    sandbox.run("ip", "-n", "switch", "link", "set", "port0", "down")
    write_synced(second / "later", content("after", 5 * MIB))
    assert (third / "later").read_bytes() == content("after", 5 * MIB)
    sandbox.run("ip", "-n", "switch", "link", "set", "port0", "up")
    assert (first / "later").read_bytes() == content("after", 5 * MIB)
    run_on(HOSTS[0], "shoal wait --timeout 60s --ticket ticket")
