/* The module crelay_tun.host.radio._sockets: several frames for each system call. Its .pyi says what each call does.
 * No call blocks, so all hold the GIL. */
#include "binding.h"

#include <math.h>
#include <sys/socket.h>
#include <time.h>

enum {
    AT_ONCE = 16,                /* frames for one system call: few enough that their buffers stay in the cache */
    READ_BYTES = MAX_BODY + 1024 /* as in capture.py */
};

static bool counted(Py_ssize_t count, Py_ssize_t needed)
{
    if (count != needed)
        PyErr_Format(PyExc_TypeError, "%zd arguments are needed, not %zd", needed, count);
    return count == needed;
}

static double seconds_between(struct timespec early, struct timespec late)
{
    return (double)(late.tv_sec - early.tv_sec) + 1e-9 * (double)(late.tv_nsec - early.tv_nsec);
}

/* The kernel stamps by the wall clock. Read in this order, a pause between the two can only make a frame seem late. */
struct clocks {
    struct timespec wall, steady;
};

static void read_clocks(struct clocks *clocks)
{
    clock_gettime(CLOCK_REALTIME, &clocks->wall);
    clock_gettime(CLOCK_MONOTONIC, &clocks->steady);
}

static double arrival(struct msghdr *message, const struct clocks *clocks)
{
    struct cmsghdr *note = CMSG_FIRSTHDR(message);
    struct timespec stamp;
    if (!note || note->cmsg_level != SOL_SOCKET || note->cmsg_type != SCM_TIMESTAMPNS ||
        note->cmsg_len < CMSG_LEN(sizeof stamp))
        return INFINITY;
    memcpy(&stamp, CMSG_DATA(note), sizeof stamp);
    return seconds_between((struct timespec){0}, clocks->steady) - seconds_between(stamp, clocks->wall);
}

static bool append(PyObject *batch, const uint8_t *packet, int length, double at)
{
    int header = length < 4 ? length : Py_MIN(length, packet[2] | packet[3] << 8);
    PyObject *first = new_bytes(packet, header), *rest = new_bytes(packet + header, length - header);
    PyObject *when = PyFloat_FromDouble(at), *item = first && rest && when ? PyTuple_Pack(3, first, rest, when) : NULL;
    bool done = item && PyList_Append(batch, item) == 0;
    Py_XDECREF(first);
    Py_XDECREF(rest);
    Py_XDECREF(when);
    Py_XDECREF(item);
    return done;
}

static PyObject *receive(PyObject *self, PyObject *const *given, Py_ssize_t count)
{
    (void)self;
    int fd = -1, most = 0;
    if (!counted(count, 2) || !as_int(given[0], &fd) || !as_int(given[1], &most))
        return NULL;
    uint8_t packets[AT_ONCE][READ_BYTES];
    _Alignas(struct cmsghdr) char notes[AT_ONCE][CMSG_SPACE(sizeof(struct timespec))];
    struct iovec places[AT_ONCE];
    struct mmsghdr messages[AT_ONCE];
    PyObject *batch = PyList_New(0);
    for (int got = AT_ONCE; batch && got == AT_ONCE && most > 0; most -= got) {
        int wanted = Py_MIN(most, AT_ONCE);
        for (int i = 0; i < wanted; i++) {
            places[i] = (struct iovec){packets[i], READ_BYTES};
            messages[i].msg_hdr = (struct msghdr){
                .msg_iov = &places[i], .msg_iovlen = 1, .msg_control = notes[i], .msg_controllen = sizeof notes[i]};
        }
        got = recvmmsg(fd, messages, (unsigned)wanted, MSG_DONTWAIT, NULL);
        if (got < 0) {
            if (errno == EAGAIN || errno == EINTR)
                break;
            PyErr_SetFromErrno(PyExc_OSError);
            Py_DECREF(batch);
            return NULL;
        }
        struct clocks clocks;
        read_clocks(&clocks);
        for (int i = 0; batch && i < got; i++)
            if (!append(batch, packets[i], (int)messages[i].msg_len, arrival(&messages[i].msg_hdr, &clocks)))
                Py_CLEAR(batch);
    }
    return batch;
}

static PyObject *send_pairs(PyObject *self, PyObject *const *given, Py_ssize_t count)
{
    (void)self;
    int fd = -1;
    if (!counted(count, 2) || !as_int(given[0], &fd))
        return NULL;
    if (!PyList_Check(given[1]) || PyList_GET_SIZE(given[1]) % 2)
        return PyErr_Format(PyExc_TypeError, "a list is needed, of a header and a frame in turn");
    PyObject **parts = PySequence_Fast_ITEMS(given[1]);
    Py_ssize_t frames = PyList_GET_SIZE(given[1]) / 2, sent = 0;
    struct iovec places[2 * AT_ONCE];
    struct mmsghdr messages[AT_ONCE];
    for (int taken = AT_ONCE; taken == AT_ONCE && sent < frames; sent += taken) {
        int offered = (int)Py_MIN(frames - sent, AT_ONCE);
        for (int i = 0; i < 2 * offered; i++) {
            struct bytes part;
            if (!as_bytes(parts[2 * sent + i], &part))
                return NULL;
            places[i] = (struct iovec){(void *)part.at, (size_t)part.length};
        }
        for (int i = 0; i < offered; i++)
            messages[i].msg_hdr = (struct msghdr){.msg_iov = &places[2 * i], .msg_iovlen = 2};
        if ((taken = sendmmsg(fd, messages, (unsigned)offered, MSG_DONTWAIT | MSG_NOSIGNAL)) < 0)
            return sent ? PyLong_FromSsize_t(sent) : PyErr_SetFromErrno(PyExc_OSError);
    }
    return PyLong_FromSsize_t(sent);
}

/* It is done here because the option's number depends on the width of the time_t that this file is built with. */
static PyObject *stamp(PyObject *self, PyObject *given)
{
    (void)self;
    int fd = -1, on = 1;
    if (!as_int(given, &fd))
        return NULL;
    if (setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on) < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

PyMODINIT_FUNC PyInit__sockets(void)
{
    static PyMethodDef functions[] = {
        {"receive", METHOD(receive), METH_FASTCALL, "receive(fd, most, /)\n--\n\n"},
        {"send", METHOD(send_pairs), METH_FASTCALL, "send(fd, parts, /)\n--\n\n"},
        {"stamp", stamp, METH_O, "stamp(fd, /)\n--\n\n"},
        {0},
    };
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "crelay_tun.host.radio._sockets", .m_size = -1,
                                     .m_methods = functions};
    return PyModule_Create(&definition);
}
