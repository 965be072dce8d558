"""Hosts as network namespaces on one switch, with no route to anywhere else."""

import contextlib
import json
import os
import signal
import subprocess
import threading

DEADLINE_SECONDS = 90


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


class Process:
    """A command whose output can be waited for, line by line."""

    def __init__(self, command, **options):
        self.popen = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )
        self.output = ""
        self._ended = False
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.popen.stdout:
            with self._changed:
                self.output += line
                self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def expect(self, text, times=1):
        def seen():
            return self.output.count(text) >= times

        with self._changed:
            self._changed.wait_for(lambda: seen() or self._ended, DEADLINE_SECONDS)
            assert seen(), f"no {text!r} in:\n{self.output}"

    def proceed(self):
        print(file=self.popen.stdin, flush=True)

    def wait(self, seconds=DEADLINE_SECONDS):
        code = self.popen.wait(seconds)
        self._reader.join(DEADLINE_SECONDS)
        return code

    def kill(self):
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.wait()
        self.popen.stdin.close()
        self.popen.stdout.close()


class Network(contextlib.ExitStack):
    """Leaving the block ends every process, and removes every namespace."""

    def __init__(self):
        super().__init__()
        self._prefix = f"coded-{os.getpid()}-{os.urandom(3).hex()}-"
        self.addresses = {}
        self._namespaces = set()

    def _namespace(self, host):
        name = self._prefix + host
        if host not in self._namespaces:
            ip("netns", "add", name)
            self.callback(ip, "netns", "delete", name)
            self._namespaces.add(host)
            ip("-n", name, "link", "set", "lo", "up")
            if host == "switch":
                ip("-n", name, "link", "add", "switch", "up", "type", "bridge")
        return name

    def plug_in(self, host):
        """Connect a host to the switch, and return its address."""
        if host not in self.addresses:
            switch, own = self._namespace("switch"), self._namespace(host)
            self.addresses[host] = f"10.77.0.{len(self.addresses) + 1}"
            peer = ["peer", "name", "eth0", "netns", own]
            ip("-n", switch, "link", "add", f"to-{host}", "up", "type", "veth", *peer)
            ip("-n", own, "address", "add", f"{self.addresses[host]}/24", "dev", "eth0")
            ip("-n", own, "link", "set", "eth0", "up")
            self.heal(host)
        return self.addresses[host]

    def cut(self, host):
        """Its packets vanish at the switch. Its link stays up, so neither side is told."""
        ip("-n", self._namespace("switch"), "link", "set", f"to-{host}", "nomaster")

    def heal(self, host):
        ip("-n", self._namespace("switch"), "link", "set", f"to-{host}", "master", "switch")

    def limit(self, host, mbit):
        """Hold a host's link to a rate, both ways."""
        for place, device in ((host, "eth0"), ("switch", f"to-{host}")):
            queue = ["tbf", "rate", f"{mbit}mbit", "burst", "512kb", "latency", "100ms"]
            words = ["-n", self._namespace(place), "qdisc", "add", "dev", device, "root", *queue]
            subprocess.run(["tc", *words], check=True)

    def received_bytes(self, host):
        return self._counters(host)["rx"]["bytes"]

    def sent_bytes(self, host):
        return self._counters(host)["tx"]["bytes"]

    def _counters(self, host):
        (link,) = json.loads(ip("-n", self._namespace(host), "-j", "-s", "link", "show", "eth0"))
        return link["stats64"]

    def start(self, host, *command, **options):
        process = Process(["ip", "netns", "exec", self._namespace(host), *command], **options)
        self.callback(process.kill)
        return process
