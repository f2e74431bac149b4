/* Several frames for each system call. */
#define _GNU_SOURCE
#include <errno.h>
#include <math.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include "codec.h"

static double seconds_between(struct timespec early, struct timespec late)
{
    return (double)(late.tv_sec - early.tv_sec) + 1e-9 * (double)(late.tv_nsec - early.tv_nsec);
}

static double arrival_time(struct msghdr *message, struct timespec wall, struct timespec monotonic)
{
    struct cmsghdr *note = CMSG_FIRSTHDR(message);
    struct timespec stamp;
    if (!note || note->cmsg_level != SOL_SOCKET || note->cmsg_type != SCM_TIMESTAMPNS ||
        note->cmsg_len < CMSG_LEN(sizeof stamp))
        return INFINITY;
    memcpy(&stamp, CMSG_DATA(note), sizeof stamp);
    return seconds_between((struct timespec){0}, monotonic) - seconds_between(stamp, wall);
}

/* This is in C because the option's number depends on the width of the time_t that this file is built with. */
int crelay_stamp(int fd)
{
    int on = 1;
    return setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on);
}

int crelay_receive(int fd, int most, uint8_t *out, struct arrival *arrivals)
{
    _Alignas(struct cmsghdr) char notes[AT_ONCE][CMSG_SPACE(sizeof(struct timespec))];
    struct iovec places[AT_ONCE];
    struct mmsghdr messages[AT_ONCE];
    int wanted = most < 0 ? 0 : least(most, AT_ONCE);
    for (int i = 0; i < wanted; i++) {
        places[i] = (struct iovec){out + i * READ_BYTES, READ_BYTES};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = &places[i], .msg_iovlen = 1, .msg_control = notes[i], .msg_controllen = sizeof notes[i]};
    }
    int got = recvmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT, NULL);
    if (got < 0)
        return errno == EAGAIN || errno == EINTR ? 0 : -1;
    /* The kernel stamps by the wall clock. In this order, a pause between the two can only make a frame seem late. */
    struct timespec wall, monotonic;
    clock_gettime(CLOCK_REALTIME, &wall);
    clock_gettime(CLOCK_MONOTONIC, &monotonic);
    for (int i = 0; i < got; i++) {
        int start = i * READ_BYTES, length = (int)messages[i].msg_len;
        int header = length < 4 ? length : least(length, out[start + 2] | out[start + 3] << 8);
        double time = arrival_time(&messages[i].msg_hdr, wall, monotonic);
        arrivals[i] = (struct arrival){start, start + header, start + length, time};
    }
    return got;
}

int crelay_send(int fd, const uint8_t *parts, const int *lengths, int frames)
{
    struct iovec places[AT_ONCE];
    struct mmsghdr messages[AT_ONCE];
    int sent = 0;
    for (int taken = AT_ONCE; taken == AT_ONCE && sent < frames; sent += taken) {
        int offered = least(frames - sent, AT_ONCE);
        for (int i = 0; i < offered; i++, lengths += 2) {
            places[i] = (struct iovec){(void *)parts, (size_t)lengths[0] + (size_t)lengths[1]};
            messages[i].msg_hdr = (struct msghdr){.msg_iov = &places[i], .msg_iovlen = 1};
            parts += places[i].iov_len;
        }
        if ((taken = sendmmsg(fd, messages, (unsigned)offered, MSG_DONTWAIT | MSG_NOSIGNAL)) < 0)
            return sent ? sent : -1;
    }
    return sent;
}
