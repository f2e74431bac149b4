/* Tags by libsodium's BLAKE2b, which is faster than Python's. It is looked for at run time, and may be absent. */
#include "binding.h"

#include <dlfcn.h>

enum { KEY_BYTES = 32, TAG_BYTES = 8 };

struct state {
    _Alignas(64) unsigned char opaque[384];
};

static int (*start)(struct state *, const unsigned char *key, size_t key_length, size_t tag_length);
static int (*update)(struct state *, const unsigned char *data, unsigned long long length);
static int (*finish)(struct state *, unsigned char *tag, size_t tag_length);
static int (*differ)(const void *, const void *, size_t length); /* in constant time */

static bool load(void)
{
    void *library = dlopen("libsodium.so.26", RTLD_NOW);
    if (!library && !(library = dlopen("libsodium.so.23", RTLD_NOW)))
        return false;
    int (*init)(void) = (int (*)(void))dlsym(library, "sodium_init");
    size_t (*state_bytes)(void) = (size_t(*)(void))dlsym(library, "crypto_generichash_blake2b_statebytes");
    start = (__typeof__(start))dlsym(library, "crypto_generichash_blake2b_init");
    update = (__typeof__(update))dlsym(library, "crypto_generichash_blake2b_update");
    finish = (__typeof__(finish))dlsym(library, "crypto_generichash_blake2b_final");
    differ = (__typeof__(differ))dlsym(library, "sodium_memcmp");
    return init && state_bytes && start && update && finish && differ && state_bytes() <= sizeof(struct state) &&
           init() >= 0;
}

/* Of the head, and of the data without its last `spared` bytes. */
static bool make_tag(PyObject *const *argument, struct bytes *data, int spared, unsigned char *out)
{
    struct bytes key, head;
    if (!as_bytes(argument[0], &key) || !as_bytes(argument[1], &head) || !as_bytes(argument[2], data))
        return false;
    struct state state;
    if (key.length != KEY_BYTES || data->length == INT_MAX || head.length == INT_MAX ||
        start(&state, key.at, KEY_BYTES, TAG_BYTES) || update(&state, head.at, (size_t)head.length) ||
        update(&state, data->at, (size_t)Py_MAX(0, data->length - spared)) || finish(&state, out, TAG_BYTES)) {
        PyErr_Format(PyExc_ValueError, "a tag needs a key of %d bytes, and under 2 GB of data", KEY_BYTES);
        return false;
    }
    return true;
}

static PyObject *tag(CALL)
{
    ARGUMENTS(3, "key", "head", "data");
    struct bytes data;
    unsigned char out[TAG_BYTES];
    return make_tag(argument, &data, 0, out) ? new_bytes(out, TAG_BYTES) : NULL;
}

static PyObject *ends_in_tag(CALL)
{
    ARGUMENTS(3, "key", "head", "data");
    struct bytes data;
    unsigned char out[TAG_BYTES];
    if (!make_tag(argument, &data, TAG_BYTES, out))
        return NULL;
    return PyBool_FromLong(data.length >= TAG_BYTES && differ(out, data.at + data.length - TAG_BYTES, TAG_BYTES) == 0);
}

int crelay_add_sodium(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"tag", METHOD(tag), CALLED, "tag(key, head, data)\n--\n\n"},
        {"ends_in_tag", METHOD(ends_in_tag), CALLED, "ends_in_tag(key, head, data)\n--\n\n"},
        {0},
    };
    return load() ? PyModule_AddFunctions(module, functions) : 0;
}
