"""A measured channel, from the forms in which spreadsheets save it."""

import pytest
from network.rig import run

from ncs_sim.core.errors import ScenarioError, ScenarioWarning


def play(tmp_path, text, encoding="utf-8", traffic=({"period": 0.1},), **keys):
    (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
    return run({"kind": "trace", "file": tmp_path / "trace.csv", **keys}, traffic, 0.5).packets()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("delay\n0.01\n\n0.035\n", "utf-8"),
        ('delay\r\n0.01\r\n""\r\n0.035\r\n\r\n', "utf-8-sig"),
        ("Nr;Delay (ms);Ort\n1;10;Köln\n2;;Köln\n3;35,0;Köln\n", "cp1252"),
        ("seq\tdelay\n0\t1e-2\n1\tNaN\n2\t0.035\n", "utf-16"),
    ],
)
def test_each_packet_takes_the_next_row_and_the_file_repeats(tmp_path, text, encoding):
    packets = play(tmp_path, text, encoding)
    assert packets.fate.tolist() == ["delivered", "lost", "delivered", "delivered", "lost"]
    delays = (packets.ended - packets.queued)[packets.fate == "delivered"]
    assert delays.tolist() == pytest.approx([0.01, 0.035, 0.01])


def test_flows_share_the_rows_and_the_common_keys_add_to_them(tmp_path):
    traffic = [{"period": 9, "count": 2}]
    packets = play(tmp_path, "delay\n0.2\n0.1\n", traffic=traffic, delay="5 ms")
    assert packets.set_index("owner").ended.to_dict() == {"t0-1": 0.205, "t0-2": 0.105}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay\n0.1\n-0.2\n", "network.file: line 3 has '-0.2' .*negative"),
        ("delay\n1e9\n", "line 2 .*past the limit"),
        ("delay\n0.1\nslow\n", "line 3 has 'slow'"),
        ("rtt,seq\n0.1,1\n", "there is no column 'delay'"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(ScenarioError, match=message):
        play(tmp_path, text)


def test_a_row_without_any_value_is_not_dropped_silently(tmp_path):
    with pytest.warns(ScenarioWarning, match="line 3 of 'trace.csv' has no value in any column"):
        assert set(play(tmp_path, "delay,note\n0.01,ok\n,\n0.02,ok\n").fate) == {"delivered"}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("seq,delay\n1,0.01\n2,\nEnd of log\n", "line 4 .* counts as a lost packet"),
        ("seq,delay\n1,\n2,\n", "every packet is lost"),
    ],
)
def test_a_footer_and_an_empty_column_do_not_pass_for_losses_in_silence(tmp_path, text, warning):
    with pytest.warns(ScenarioWarning, match=warning):
        play(tmp_path, text)
