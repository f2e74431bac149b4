/* The 802.11 frame around a control and its data. docs/coding.md draws it. */
#include <string.h>

#include "codec.h"

enum {
    LEAD = 4,                  /* bytes */
    FIRST_LEAD = 6,            /* offsets in the frame */
    NAME = 12,
    SECOND_LEAD = 18,
    BEFORE_THIRD = 20,         /* body bytes before the third lead: one burst seldom reaches two of them */
    THIRD_LEAD = MAC_HEADER + BEFORE_THIRD,
    ROWS_PER_LEVEL = 4,
    STRIDE = 48,               /* bytes: as many as lie between two of the control's in most frames */
    MAX_MISSING = 4            /* trailing bytes that a driver may take for an FCS */
};

static const uint8_t HEADER[MAC_HEADER] = {[0] = 0x08, [4] = 0x43, 0x52, [10] = 0x42, 0x52, [16] = 0x46, 0x52};

/* What a lead says. */
struct layout {
    struct shape control;
    int end;    /* the control's rows, parity included */
    int coded;  /* and its bytes */
    int data;
    int frame;
};

static bool lay_out(struct layout *layout, uint32_t lead)
{
    int parity = ROWS_PER_LEVEL * (int)(lead >> 24 & 15);
    if (!shape_of(&layout->control, lead >> 12 & 0xfff, BLOCK))
        return false;
    layout->end = layout->control.rows + parity;
    layout->coded = layout->control.size + parity * layout->control.blocks;
    layout->data = lead & 0xfff;
    int mixed = layout->coded + layout->data;
    layout->frame = MAC_HEADER + LEAD + (mixed < BEFORE_THIRD ? BEFORE_THIRD : mixed);
    return layout->frame <= MAX_FRAME;
}

/* Coded byte j lies at j * (coded + data) / coded. Each call gives the number of data bytes after the next one. */
struct spacing {
    int whole, part, coded, carried;
};

static struct spacing spacing_of(const struct layout *layout)
{
    return (struct spacing){layout->data / layout->coded, layout->data % layout->coded, layout->coded, 0};
}

static inline size_t next_run(struct spacing *s)
{
    s->carried += s->part;
    int extra = s->carried >= s->coded;
    s->carried -= extra ? s->coded : 0;
    return (size_t)(s->whole + extra);
}

/* Most runs are short, and their lengths vary. So where `slack` bytes can be read and written, a whole STRIDE is copied,
 * which needs no call and no guess at a branch. What follows overwrites the excess. */
static inline void copy_run(uint8_t *to, const uint8_t *from, size_t run, ptrdiff_t slack)
{
    if (run <= STRIDE && slack >= STRIDE)
        memcpy(to, from, STRIDE);
    else if (run)
        memcpy(to, from, run);
}

int crelay_wrap(const struct codec *codec, const uint8_t *name, int version, const uint8_t *control, int control_length,
                int level, const uint8_t *data, int data_length, uint8_t *out)
{
    if ((version | level) & ~15 || (control_length | data_length) & ~0xfff)
        return -1;
    uint32_t lead = (uint32_t)version << 28 | (uint32_t)(level << 24 | control_length << 12 | data_length);
    struct layout layout;
    if (!lay_out(&layout, lead))
        return -1;
    uint8_t coded[MAX_BODY];
    crelay_cut(codec, control, control_length, BLOCK, 0, layout.end, -1, coded);

    /* Mix as if the third lead came first, then move the bytes that go before it. */
    uint8_t *at = memset(out + MAC_HEADER + LEAD, 0, BEFORE_THIRD);
    const uint8_t *end = data + data_length;
    struct spacing spacing = spacing_of(&layout);
    for (int j = 0; j < layout.coded; j++) {
        size_t run = next_run(&spacing);
        *at++ = coded[j];
        copy_run(at, data, run, end - data);
        at += run;
        data += run;
    }
    memmove(out + MAC_HEADER, out + MAC_HEADER + LEAD, BEFORE_THIRD);
    memcpy(out, HEADER, MAC_HEADER);
    memcpy(out + NAME, name, 4);
    for (int i = 0; i < LEAD; i++)
        out[FIRST_LEAD + i] = out[SECOND_LEAD + i] = out[THIRD_LEAD + i] = (uint8_t)(lead >> (24 - 8 * i));
    return layout.frame;
}

static uint32_t lead_at(const uint8_t *frame, int length, int offset)
{
    uint32_t lead = 0;
    for (int i = offset; i < offset + LEAD; i++)
        lead = lead << 8 | (i < length ? frame[i] : 0);
    return lead;
}

/* The attempt-th distinct lead that fits the frame: the majority, then each copy. */
static bool choose_lead(const uint8_t *frame, int length, int attempt, uint32_t *lead, struct layout *layout)
{
    uint32_t a = lead_at(frame, length, FIRST_LEAD), b = lead_at(frame, length, SECOND_LEAD),
             c = lead_at(frame, length, THIRD_LEAD);
    uint32_t leads[] = {(a & b) | (a & c) | (b & c), a, b, c};
    for (int i = 0; i < 4 && attempt >= 0; i++) {
        /* Two copies that agree are the majority, so that is the only repeat there can be. */
        *lead = leads[i];
        if ((i == 0 || *lead != leads[0]) && lay_out(layout, *lead) && layout->frame - MAX_MISSING <= length &&
            attempt-- == 0)
            return true;
    }
    return false;
}

/* Corrects the control at the start of `coded`. Returns the number of errors, or -1. */
static int correct_control(const struct codec *codec, const struct layout *layout, uint8_t *coded)
{
    const struct shape *shape = &layout->control;
    uint8_t parity[MAX_BODY], outcomes[MAX_BLOCKS];
    int length = crelay_cut(codec, coded, shape->size, BLOCK, shape->rows, layout->end, -1, parity);
    if (memcmp(parity, coded + shape->size, (size_t)length) == 0)
        return 0;
    struct codewords words;
    crelay_codewords_init(&words, shape->size, BLOCK);
    crelay_add(&words, 0, layout->end, -1, coded, layout->coded, 0);
    crelay_decode(codec, &words, -1, outcomes);
    if (words.decoded != all_blocks(shape))
        return -1;
    crelay_packet(&words, coded);
    int errors = 0;
    for (int block = 0; block < shape->blocks; block++)
        errors += outcomes[block];
    return errors;
}

int64_t crelay_unwrap(const struct codec *codec, const uint8_t *frame, int length, int attempt, int correct,
                      uint8_t *out)
{
    uint32_t lead;
    struct layout layout;
    if (!choose_lead(frame, length, attempt, &lead, &layout))
        return -1;
    uint8_t mixed[MAX_BODY], *coded = out + layout.data;
    int present = least(length, layout.frame), after_third = present - (THIRD_LEAD + LEAD);
    memset(mixed + (layout.frame - MAC_HEADER - LEAD - MAX_MISSING), 0, MAX_MISSING);
    memcpy(mixed, frame + MAC_HEADER, BEFORE_THIRD);
    if (after_third > 0)
        memcpy(mixed + BEFORE_THIRD, frame + THIRD_LEAD + LEAD, (size_t)after_third);

    const uint8_t *at = mixed;
    struct spacing spacing = spacing_of(&layout);
    for (int j = 0; j < layout.coded; j++) {
        size_t run = next_run(&spacing);
        coded[j] = *at++;
        copy_run(out, at, run, coded - out);
        at += run;
        out += run;
    }
    int errors = correct || present < layout.frame ? correct_control(codec, &layout, coded) : 0;
    int64_t result = (int64_t)(lead >> 28) << 24 | layout.data;
    return errors < 0 ? result : result | (int64_t)errors << 28 | layout.control.size << 12;
}
