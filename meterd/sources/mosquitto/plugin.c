/*
 * Logs the first request of each connection to Mosquitto 2.0 or 2.1, so that meterd can count
 * sessions without the broker's debug log.
 *
 * It registers no authentication or access hook, changes no message, and every callback returns
 * success. If memory runs out, it logs a client more than once, which meterd ignores.
 */

#include <stdint.h>
#include <stdlib.h>

#include <mosquitto.h>
#include <mosquitto_broker.h>
#include <mosquitto_plugin.h>

#define PLUGIN_INTERFACE 5
#define FIRST_CAPACITY 1024

/* By number, so that one build serves both versions. 2.0 declines all after the second. */
enum {
    EVENT_PUBLISH = 7,
    EVENT_DISCONNECT = 10,
    EVENT_CONNECT = 11,
    EVENT_SUBSCRIBE = 12,
    EVENT_UNSUBSCRIBE = 13,
    EVENT_OFFLINE = 28,
};

/* How the data of each of those events begins. */
struct client_event {
    void *reserved;
    struct mosquitto *client;
};

/* The clients already logged: a set with linear probing, never more than half full. */
struct plugin {
    struct mosquitto **slots;
    size_t capacity;
    size_t count;
    const char *sees;
    mosquitto_plugin_id_t *identifier;
};

static size_t home_of(const struct plugin *plugin, const struct mosquitto *client)
{
    uint64_t mixed = (uint64_t)(uintptr_t)client * UINT64_C(0x9E3779B97F4A7C15);
    return (size_t)(mixed >> 32) & (plugin->capacity - 1);
}

/* The slot that holds the client, or the empty one that would. */
static size_t slot_of(const struct plugin *plugin, const struct mosquitto *client)
{
    size_t slot = home_of(plugin, client);
    while (plugin->slots[slot] && plugin->slots[slot] != client) {
        slot = (slot + 1) & (plugin->capacity - 1);
    }
    return slot;
}

static bool grow(struct plugin *plugin)
{
    struct plugin old = *plugin;
    size_t capacity = old.capacity ? 2 * old.capacity : FIRST_CAPACITY;
    struct mosquitto **slots = calloc(capacity, sizeof *slots);
    if (!slots) {
        return false;
    }
    plugin->slots = slots;
    plugin->capacity = capacity;
    for (size_t slot = 0; slot < old.capacity; slot++) {
        if (old.slots[slot]) {
            slots[slot_of(plugin, old.slots[slot])] = old.slots[slot];
        }
    }
    free(old.slots);
    return true;
}

static int on_request(int event, void *data, void *userdata)
{
    struct plugin *plugin = userdata;
    struct mosquitto *client = ((struct client_event *)data)->client;
    (void)event;

    if (!client || (plugin->count && plugin->slots[slot_of(plugin, client)])) {
        return MOSQ_ERR_SUCCESS;
    }
    if (2 * plugin->count < plugin->capacity || grow(plugin)) {
        plugin->slots[slot_of(plugin, client)] = client;
        plugin->count++;
    }
    const char *id = mosquitto_client_id(client);
    if (id) {
        /* No client can put a tab into the log, so none can imitate this line. */
        mosquitto_log_printf(MOSQ_LOG_NOTICE, "meterd:\tfirst %s from %s", plugin->sees, id);
    }
    return MOSQ_ERR_SUCCESS;
}

/* The broker gives a client's memory to the next one, which must not pass for it. */
static int on_change_of_client(int event, void *data, void *userdata)
{
    struct plugin *plugin = userdata;
    (void)event;

    if (!plugin->count) {
        return MOSQ_ERR_SUCCESS;
    }
    size_t last = plugin->capacity - 1;
    size_t slot = slot_of(plugin, ((struct client_event *)data)->client);
    if (!plugin->slots[slot]) {
        return MOSQ_ERR_SUCCESS;
    }
    plugin->slots[slot] = NULL;
    plugin->count--;
    /* Those that had to step past this slot would no longer be found. */
    for (slot = (slot + 1) & last; plugin->slots[slot]; slot = (slot + 1) & last) {
        struct mosquitto *moved = plugin->slots[slot];
        plugin->slots[slot] = NULL;
        plugin->slots[slot_of(plugin, moved)] = moved;
    }
    return MOSQ_ERR_SUCCESS;
}

static const struct {
    int event;
    MOSQ_FUNC_generic_callback callback;
} HOOKS[] = {
    {EVENT_PUBLISH, on_request},
    {EVENT_SUBSCRIBE, on_request},
    {EVENT_UNSUBSCRIBE, on_request},
    {EVENT_CONNECT, on_change_of_client},
    {EVENT_DISCONNECT, on_change_of_client},
    {EVENT_OFFLINE, on_change_of_client},
};
#define HOOK_COUNT (sizeof HOOKS / sizeof *HOOKS)

int mosquitto_plugin_version(int count, const int *versions)
{
    for (int i = 0; i < count; i++) {
        if (versions[i] == PLUGIN_INTERFACE) {
            return PLUGIN_INTERFACE;
        }
    }
    return -1;
}

/* It never fails, because that would keep the broker from starting. */
int mosquitto_plugin_init(
    mosquitto_plugin_id_t *identifier, void **userdata, struct mosquitto_opt *options, int count)
{
    struct plugin *plugin = *userdata = calloc(1, sizeof *plugin);
    (void)options;
    (void)count;

    if (!plugin) {
        return MOSQ_ERR_SUCCESS;
    }
    plugin->identifier = identifier;
    plugin->sees = "publish";
    for (size_t i = 0; i < HOOK_COUNT; i++) {
        int declined = mosquitto_callback_register(
            identifier, HOOKS[i].event, HOOKS[i].callback, NULL, plugin);
        if (!declined && HOOKS[i].event == EVENT_SUBSCRIBE) {
            plugin->sees = "request";
        }
    }
    mosquitto_log_printf(MOSQ_LOG_NOTICE, "meterd:\tlogging each first %s", plugin->sees);
    return MOSQ_ERR_SUCCESS;
}

int mosquitto_plugin_cleanup(void *userdata, struct mosquitto_opt *options, int count)
{
    struct plugin *plugin = userdata;
    (void)options;
    (void)count;

    if (plugin) {
        for (size_t i = 0; i < HOOK_COUNT; i++) {
            mosquitto_callback_unregister(
                plugin->identifier, HOOKS[i].event, HOOKS[i].callback, NULL);
        }
        free(plugin->slots);
        free(plugin);
    }
    return MOSQ_ERR_SUCCESS;
}
