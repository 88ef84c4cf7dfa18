# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Marsaglia and Tsang's ziggurat on the generator SFC64, in one loop. See `normals`.

The normal density is covered by 256 layers of equal area. Of 32 random bits, 8 choose a layer, one
the sign and 23 a place along the layer. Nearly always that place is surely under the density.
"""

from libc.math cimport exp, log, log1pf, sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t

import numpy as np

cdef enum:
    LAYERS = 256
    PLACES = 1 << 23

# Where the tail begins, and the area of a layer.
cdef double TAIL = 3.6541528853610087963519472518, AREA = 0.00492867323399

# For each layer and sign: the distance between places, and the first word whose place may lie above
# the density. Then the density at each layer's end. Layer 0 holds the tail, and layer 1 is the top.
cdef float step[2 * LAYERS]
cdef uint32_t first_unsure[2 * LAYERS]
cdef float density[LAYERS]

cdef struct Bits:
    uint64_t a, b, c, counter
    uint32_t has_spare, spare

BITS = np.dtype("u8, u8, u8, u8, u4, u4")


cdef void lay_layers() noexcept:
    cdef double end = TAIL, height = exp(-0.5 * TAIL * TAIL), width = AREA / height
    cdef int layer, below = 0
    step[0], density[0] = width / PLACES, 1
    for layer in range(LAYERS - 1, 0, -1):
        first_unsure[below] = <uint32_t>(end / width * PLACES + 0.5) << 9
        step[layer], density[layer] = end / PLACES, height
        if layer > 1:
            below, width, height = layer, end, height + AREA / end
            end = sqrt(-2 * log(height))
    for layer in range(LAYERS):
        step[LAYERS + layer], first_unsure[LAYERS + layer] = -step[layer], first_unsure[layer]


lay_layers()


cdef inline uint64_t next_pair(Bits *bits) noexcept nogil:
    cdef uint64_t pair = bits.a + bits.b + bits.counter
    bits.counter += 1
    bits.a = bits.b ^ (bits.b >> 11)
    bits.b = bits.c + (bits.c << 3)
    bits.c = ((bits.c << 24) | (bits.c >> 40)) + pair
    return pair


cdef inline uint32_t next_word(Bits *bits) noexcept nogil:
    cdef uint64_t pair
    bits.has_spare = not bits.has_spare
    if not bits.has_spare:
        return bits.spare
    pair = next_pair(bits)
    bits.spare = pair >> 32
    return <uint32_t>pair


cdef inline float uniform(Bits *bits) noexcept nogil:
    return <int32_t>(next_word(bits) >> 8) * <float>(1.0 / (1 << 24))


cdef inline float place(uint32_t word) noexcept nogil:
    return <int32_t>(word >> 9) * step[word % (2 * LAYERS)]


cdef inline bint is_sure(uint32_t word) noexcept nogil:
    return word < first_unsure[word % (2 * LAYERS)]


cdef inline float in_tail(Bits *bits, bint is_negative) noexcept nogil:
    cdef float beyond, bound
    while True:
        beyond = -<float>(1 / TAIL) * log1pf(-uniform(bits))
        bound = -log1pf(-uniform(bits))
        if bound + bound > beyond * beyond:
            return -(<float>TAIL + beyond) if is_negative else <float>TAIL + beyond


cdef inline float normal_from(Bits *bits, uint32_t word) noexcept nogil:
    cdef uint32_t layer
    cdef float value, height
    while not is_sure(word):
        layer, value = word % LAYERS, place(word)
        if layer == 0:
            return in_tail(bits, (word >> 17) & 1)
        height = (density[layer - 1] - density[layer]) * uniform(bits) + density[layer]
        if height < exp(-0.5 * value * value):
            break
        word = next_word(bits)
    return place(word)


cdef Py_ssize_t fill_while_sure(Bits *generator, float *out, Py_ssize_t count) noexcept nogil:
    """Fill two at a time, up to the first pair with a doubt, which is left undrawn."""
    cdef Bits bits = generator[0]
    cdef float *at = out
    cdef float *end = out + count - count % 2
    cdef uint64_t pair
    while at != end:
        pair = bits.a + bits.b + bits.counter
        if not is_sure(<uint32_t>pair) or not is_sure(pair >> 32):
            break
        at[0], at[1] = place(<uint32_t>pair), place(pair >> 32)
        next_pair(&bits)
        at += 2
    generator[0] = bits
    return at - out


cdef void fill_line(Bits *bits, float *out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t at = 0
    while at < count:
        if not bits.has_spare:
            at += fill_while_sure(bits, out + at, count - at - 1)
        out[at] = normal_from(bits, next_word(bits))
        at += 1


cdef Bits bits_of(random):
    state = random.bit_generator.state
    if state["bit_generator"] != "SFC64":
        raise TypeError("The generator must be on SFC64.")
    a, b, c, counter = state["state"]["state"].tolist()
    return Bits(a, b, c, counter, state["has_uint32"], state["uinteger"])


cdef hand_back(Bits bits, random):
    state = random.bit_generator.state
    state["state"]["state"][:] = bits.a, bits.b, bits.c, bits.counter
    state["has_uint32"], state["uinteger"] = bits.has_spare, bits.spare
    random.bit_generator.state = state


def fill(random, float[::1] out):
    """Standard normals."""
    cdef Bits bits = bits_of(random)
    with nogil:
        fill_line(&bits, &out[0], out.shape[0])
    hand_back(bits, random)


def add_around(
    randoms, const float[:, ::1] means, const float[:, ::1] deviations, float[:, :, ::1] out
):
    """Add a normal to each draw, factor and gene. Each generator serves an equal run of genes."""
    cdef Py_ssize_t runs = len(randoms), factors = means.shape[0], length = means.shape[1] // runs
    cdef Py_ssize_t draw, run, factor, gene
    cdef float[:, ::1] normals = np.empty((factors, length), np.float32)
    cdef Bits[::1] bits = np.empty(runs, BITS)
    cdef const float *drawn
    cdef const float *mean
    cdef const float *deviation
    cdef float *line
    shape = deviations.shape[0], factors, runs * length
    if np.shape(out) != shape or not means.shape[1] == deviations.shape[1] == runs * length:
        raise ValueError("The output does not fit the means and deviations.")
    for run in range(runs):
        bits[run] = bits_of(randoms[run])
    # The generators take turns, so that `out` is passed over once, in order.
    with nogil:
        for draw in range(out.shape[0]):
            for run in range(runs):
                fill_line(&bits[run], &normals[0, 0], factors * length)
                deviation = &deviations[draw, run * length]
                for factor in range(factors):
                    drawn, mean = &normals[factor, 0], &means[factor, run * length]
                    line = &out[draw, factor, run * length]
                    for gene in range(length):
                        line[gene] += drawn[gene] * deviation[gene] + mean[gene]
    for run in range(runs):
        hand_back(bits[run], randoms[run])
