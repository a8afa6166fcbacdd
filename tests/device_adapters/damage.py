"""A Hypothesis strategy that damages good bytes, which reaches deeper than random ones do."""

from hypothesis import strategies as st


@st.composite
def damaged(draw, originals, splinters=()):
    data = bytearray(draw(st.sampled_from(originals)))
    filler = st.one_of(st.binary(max_size=4), st.sampled_from([b"\0\0", b"\xff\xff", *splinters]))
    random = draw(st.randoms(use_true_random=False))
    for _ in range(draw(st.integers(1, 4))):
        at, new = random.randrange(len(data) + 1), draw(filler)
        replaced = draw(st.sampled_from([len(new)] * 6 + [0, 1, 9, len(data)]))
        data[at : at + replaced] = new
    return bytes(data)
