"""`--verbose` shows the package's DEBUG records on stderr, and nothing without it."""

import json
import re

RECORD = re.compile(r"^\d\d:\d\d:\d\d\.\d{3} ([\w.]+): (.*)$", re.MULTILINE)


def test_both_ends_log_with_a_time_and_a_name_and_json_stays_clean(idnc, payload):
    receiver = idnc.receive("in", "--once", "--loss", "10%", "--seed", 1, env={"IDNC_VERBOSE": "1"})
    sender = idnc("send", payload, "--receivers", 1, "--verbose", "--json").exits(0)

    assert json.loads(sender.out)["ok"]
    assert {"api.sending", "sender.members"} <= dict(RECORD.findall(sender.err)).keys()
    assert any("NACK" in text for _, text in RECORD.findall(sender.err))
    assert any("NACK" in text for _, text in RECORD.findall(receiver.exits(0).err))


def test_nothing_is_logged_without_it(idnc, payload):
    receiver = idnc.receive("in", "--once")
    sender = idnc("send", payload, "--receivers", 1)
    assert not RECORD.search(sender.exits(0).err + receiver.exits(0).err)


def test_serve_says_why_it_starts_again(idnc, tmp_path):
    (tmp_path / "served").mkdir()
    server = idnc("serve", "served", "--rescan", "50ms", "--verbose").expect("offering")
    (tmp_path / "served" / "new").write_text("new")
    server.expect("api.serving: the directory changed")
