/* The calls that Python makes. Each does a whole packet's or frame's work, allocates nothing and keeps no state
 * of its own. A call that returns int returns -1 when its arguments make no sense, and has then changed nothing. */
#ifndef CRELAY_H
#define CRELAY_H
#include <stddef.h>
#include <stdint.h>

enum {
    BLOCK = 150,                      /* data bytes in a whole codeword */
    PARITY = 105,                     /* parity bytes in every codeword */
    CODEWORD = BLOCK + PARITY,
    MAX_BLOCKS = 16,                  /* a mask has one bit for each */
    MAX_PACKET = MAX_BLOCKS * BLOCK,
    MAX_SEGMENT = MAX_BLOCKS * CODEWORD,
    MAC_HEADER = 24,
    MAX_BODY = 3839,                  /* the shorter of 802.11n's two limits */
    MAX_FRAME = MAC_HEADER + MAX_BODY,
    NOT_ASKED = 254,                  /* a block's outcome, in place of the errors corrected */
    FAILED = 255
};

/* codec.c: the tables and the kernel. Filled once, and only read after that. */
struct codec;
const char *crelay_kernel(int index); /* those that this CPU runs, fastest first; NULL after the last */
size_t crelay_codec_size(void);
int crelay_codec_init(struct codec *codec, const char *kernel);

/* segment.c: writes rows [start, end) of the blocks in mask, at most MAX_SEGMENT bytes, and returns how many. */
int crelay_cut(const struct codec *codec, const uint8_t *packet, int size, int block, int start, int end, int mask,
               uint8_t *out);

/* codewords.c: what has been received of one packet. */
struct shape {
    int size, blocks, rows;
};
struct codewords {
    struct shape shape;
    int decoded;                   /* mask of the blocks that `repaired` holds */
    uint8_t rank[CODEWORD];        /* of the segment that each row came in; 255 for an erasure */
    uint8_t received[MAX_SEGMENT]; /* row by row */
    uint8_t repaired[MAX_PACKET];
};
int crelay_codewords_init(struct codewords *words, int size, int block);
int crelay_add(struct codewords *words, int start, int end, int mask, const uint8_t *data, int length, int rank);
int crelay_forget(struct codewords *words, int start, int end);
/* These two return the bytes written: one outcome for each block, and the packet. */
int crelay_decode(const struct codec *codec, struct codewords *words, int mask, uint8_t *outcomes);
int crelay_packet(const struct codewords *words, uint8_t *out);

/* envelope.c: whole 802.11 frames. `name` has 4 bytes; `out` has room for MAX_FRAME. */
int crelay_wrap(const struct codec *codec, const uint8_t *name, int version, const uint8_t *control, int control_length,
                int level, const uint8_t *data, int data_length, uint8_t *out);
/* Writes the data and then the control. Returns corrected << 28 | version << 24 | control length << 12 | data length,
 * which costs Python less than reading a struct. The control length is 0 where it could not be corrected. */
int64_t crelay_unwrap(const struct codec *codec, const uint8_t *frame, int length, int attempt, int correct,
                      uint8_t *out);

/* samples.c: AMPS's 64 samples, the first in the top bit. */
uint64_t crelay_samples(const struct codec *codec, const uint8_t *data, uint16_t length);

/* worst.c: writes, by segments less one and by errors in all, the count that the worst segment stays within with this
 * probability. Beyond EXACT_UP_TO it writes one more than that. */
enum { EXACT_UP_TO = 64, WORST_BYTES = MAX_BLOCKS * (MAX_PACKET + 1) };
void crelay_worst(double quantile, uint8_t *out);

/* sockets.c: these never block, and set errno when they return -1. */
enum {
    AT_ONCE = 16,                /* frames for one system call: few enough that their buffers stay in the cache */
    READ_BYTES = MAX_BODY + 1024 /* as in capture.py */
};
struct arrival {
    int start, frame, end; /* offsets in `out`: of the radiotap header, of the frame after it, and of its end */
    double time;           /* by the monotonic clock; infinite unless crelay_stamp was called on the socket */
};
int crelay_stamp(int fd);
/* Reads up to AT_ONCE packets into `out`, which has READ_BYTES for each, and returns how many. */
int crelay_receive(int fd, int most, uint8_t *out, struct arrival *arrivals);
/* `parts` holds a header and a frame in turn, with these lengths. Returns how many frames were sent. */
int crelay_send(int fd, const uint8_t *parts, const int *lengths, int frames);

#endif
