"""The same client and the same key against both agents. Only Keystead keeps an audit log."""

from benchmarks.figures import speed
from benchmarks.peers.ssh_agent import AGENT_CONFIG, openssh_agent, sign_call
from benchmarks.samples import ED25519_FILE
from benchmarks.timing import per_call
from support.daemon import Daemon


def measure(effort):
    with Daemon(AGENT_CONFIG).start() as daemon, daemon.connect() as ks, openssh_agent() as openssh:
        ks.import_key("ssh/login", ED25519_FILE)
        ours, theirs = per_call(
            effort, sign_call(str(daemon.home / "agent.sock")), sign_call(openssh)
        )
    yield speed("Ed25519 through the agent", ours, "ssh-agent", theirs, at_least=3)
