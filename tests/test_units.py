import pytest

from idnc_net import units
from idnc_net.errors import InputError


@pytest.mark.parametrize(
    ("parse", "forms", "value"),
    [
        (units.parse_rate, ["100M", "100m", "0.1G", "100 Mbit/s", "100Mbps", "1e8", 1e8], 1e8),
        (units.parse_time, ["90", "90s", "90000ms", "1.5min", " 1.5 m ", 90], 90),
        (units.parse_size, ["10MB", "10M", "10000 kB", "10000000", 10**7], 10**7),
        (units.parse_size, ["4GiB", "4096Mi"], 2**32),
        (units.parse_probability, ["0.1", "10%", "10 %", ".1", 0.1], 0.1),
    ],
)
def test_every_spelling_gives_the_same_value(parse, forms, value):
    assert {parse(form) for form in forms} == {value}


@pytest.mark.parametrize(
    "parse", [units.parse_rate, units.parse_time, units.parse_size, units.parse_probability]
)
@pytest.mark.parametrize("text", ["", "fast", "-1", "nan", "inf", "1e999", "1,5", "1 parsec"])
def test_nonsense_is_refused(parse, text):
    with pytest.raises(InputError, match="write"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "cause"), [("10MB/s", "bytes"), ("10MB", "bytes"), ("0", "above")]
)
def test_a_rate_that_would_mislead_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        units.parse_rate(text)


def test_values_are_shown_with_three_digits():
    assert units.format_rate(95_400_000) == "95.4 Mbit/s"
    sizes = [units.format_size(size) for size in (0, 999, 999_600, 50e6)]
    assert sizes == ["0 B", "999 B", "1 MB", "50 MB"]
    times = [units.format_time(time) for time in (0, 0.00042, 0.9999, 4.72, 59.99, 7300)]
    assert times == ["0 s", "0.42 ms", "1 s", "4.7 s", "1 min 0 s", "2 h 1 min"]
