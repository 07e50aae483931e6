/*
 * Adds to the log of Mosquitto 2.0 or 2.1 what meterd needs to count sessions without debug lines:
 *
 *     first publish from ID    once an hour for each connection. 2.1 also shows subscribes and
 *     first request from ID    unsubscribes to a plugin, and a resumed session counts as one
 *     closed ID                2.0 only. It shows no connects, but it closes a stored session
 *                              just before it logs the connect that resumes it
 *     heartbeat N, ...         proves that the broker runs and that its log loses nothing
 *
 * Each begins with "meterd:" and a tab. No client can put a tab into the log, so none can imitate
 * these lines.
 *
 * The plugin registers no authentication or access hook, changes no message, and every callback
 * returns success. It has no reload hook either, because on 2.0 one that succeeds keeps the broker
 * from reloading other plugins. If memory runs out, it logs a client more often, which is harmless.
 */

#define _POSIX_C_SOURCE 200809L

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>

#include <mosquitto.h>
#include <mosquitto_broker.h>
#include <mosquitto_plugin.h>

#define PLUGIN_INTERFACE 5
#define FIRST_CAPACITY 1024
#define DEFAULT_HEARTBEAT_SECONDS 30
#define DEFAULT_REPEAT_SECONDS 3600
#define MAX_OPTION_SECONDS 86400
#define MQTT_5 5

#define LOG(...) mosquitto_log_printf(MOSQ_LOG_NOTICE, "meterd:\t" __VA_ARGS__)

/* By number, so that one build serves both versions. 2.0 declines those above 10. */
enum {
    EVENT_PUBLISH = 7,
    EVENT_TICK = 9,
    EVENT_DISCONNECT = 10,
    EVENT_CONNECT = 11,
    EVENT_SUBSCRIBE = 12,
    EVENT_UNSUBSCRIBE = 13,
    EVENT_OFFLINE = 28,
};

/* How the data of each event about a client begins. */
struct client_event {
    void *reserved;
    struct mosquitto *client;
};

struct tick_event {
    void *reserved;
    long now_fraction;
    long next_fraction;
    time_t now_seconds;
    time_t next_seconds;
};

/* Clients, by their addresses in memory: a set with linear probing, never more than half full. */
struct client_set {
    struct mosquitto **slots;
    size_t capacity;
    size_t count;
};

struct timer {
    long seconds;
    time_t due;
};

/*
 * The broker loads the plugin once for each listener that names it. They share this state,
 * because a session can move between listeners and the log must have one heartbeat.
 */
static struct {
    int loads;
    bool sees_connects;
    struct client_set logged;
    /* On 2.1: those whose session is known to outlast its connection. On 2.0: see on_close. */
    struct client_set stored;
    /* On 2.1: the id of the stored session that the broker has just handed over. */
    char *handed_over;
    struct timer heartbeat, repeat;
    unsigned long heartbeats;
} plugin;

static size_t slot_of(const struct client_set *set, const struct mosquitto *client)
{
    uint64_t mixed = (uint64_t)(uintptr_t)client * UINT64_C(0x9E3779B97F4A7C15);
    size_t slot = (size_t)(mixed >> 32) & (set->capacity - 1);
    while (set->slots[slot] && set->slots[slot] != client) {
        slot = (slot + 1) & (set->capacity - 1);
    }
    return slot;
}

static bool set_has(const struct client_set *set, const struct mosquitto *client)
{
    return set->count && set->slots[slot_of(set, client)];
}

static bool set_grow(struct client_set *set)
{
    struct client_set old = *set;
    size_t capacity = old.capacity ? 2 * old.capacity : FIRST_CAPACITY;
    struct mosquitto **slots = calloc(capacity, sizeof *slots);
    if (!slots) {
        return false;
    }
    set->slots = slots;
    set->capacity = capacity;
    for (size_t slot = 0; slot < old.capacity; slot++) {
        if (old.slots[slot]) {
            slots[slot_of(set, old.slots[slot])] = old.slots[slot];
        }
    }
    free(old.slots);
    return true;
}

static void set_add(struct client_set *set, struct mosquitto *client)
{
    if (!set_has(set, client) && (2 * set->count < set->capacity || set_grow(set))) {
        set->slots[slot_of(set, client)] = client;
        set->count++;
    }
}

/* Returns whether the client was in the set. */
static bool set_remove(struct client_set *set, const struct mosquitto *client)
{
    if (!set_has(set, client)) {
        return false;
    }
    size_t last = set->capacity - 1;
    size_t slot = slot_of(set, client);
    set->slots[slot] = NULL;
    set->count--;
    /* Those that had to step past this slot would no longer be found. */
    for (slot = (slot + 1) & last; set->slots[slot]; slot = (slot + 1) & last) {
        struct mosquitto *moved = set->slots[slot];
        set->slots[slot] = NULL;
        set->slots[slot_of(set, moved)] = moved;
    }
    return true;
}

static void set_clear(struct client_set *set)
{
    free(set->slots);
    memset(set, 0, sizeof *set);
}

static bool is_due(struct timer *timer, time_t now)
{
    if (now < timer->due) {
        return false;
    }
    timer->due = now + timer->seconds;
    return true;
}

static const char *what_it_sees(void)
{
    return plugin.sees_connects ? "request" : "publish";
}

static struct mosquitto *client_of(void *event)
{
    return ((struct client_event *)event)->client;
}

static void hand_over(const char *id)
{
    free(plugin.handed_over);
    plugin.handed_over = id ? strdup(id) : NULL;
}

static void on_request(void *event)
{
    struct mosquitto *client = client_of(event);
    if (client && !set_has(&plugin.logged, client) && mosquitto_client_id(client)) {
        set_add(&plugin.logged, client);
        LOG("first %s from %s", what_it_sees(), mosquitto_client_id(client));
    }
}

static void on_connect(void *event)
{
    struct mosquitto *client = client_of(event);
    const char *id = mosquitto_client_id(client);
    bool was_stored = id && plugin.handed_over && !strcmp(id, plugin.handed_over);

    hand_over(NULL);
    /* The broker gives a client's memory to the next one, which must not pass for it. */
    set_remove(&plugin.logged, client);
    set_remove(&plugin.stored, client);
    if (mosquitto_client_clean_session(client)) {
        return;
    }
    /* MQTT 5 keeps a session only if it has an expiry, which no plugin is told. */
    if (mosquitto_client_protocol_version(client) != MQTT_5) {
        set_add(&plugin.stored, client);
    }
    if (was_stored || mosquitto_client_sub_count(client) > 0) {
        on_request(event);
    }
}

static void on_offline(void *event)
{
    set_remove(&plugin.logged, client_of(event));
    set_add(&plugin.stored, client_of(event));
}

/*
 * 2.0 closes a session once when its connection ends, and again when a new connection replaces it.
 * In MQTT 5 the second time need not be a resume, as a session that is not stored also waits for
 * its delayed will. It is known to be one if the subscriptions have moved on in between.
 */
static void on_close(struct mosquitto *client, const char *id, bool is_from_disk)
{
    bool had_subscriptions = set_remove(&plugin.stored, client);
    bool has_subscriptions = mosquitto_client_sub_count(client) > 0;
    bool is_in_doubt = mosquitto_client_protocol_version(client) == MQTT_5 && !is_from_disk;

    if (is_in_doubt && has_subscriptions) {
        set_add(&plugin.stored, client);
    }
    if (id && (!is_in_doubt || had_subscriptions != has_subscriptions)) {
        LOG("closed %s", id);
    }
}

static void on_disconnect(void *event)
{
    struct mosquitto *client = client_of(event);
    const char *id = mosquitto_client_id(client);
    bool is_from_disk = !mosquitto_client_address(client);

    set_remove(&plugin.logged, client);
    if (plugin.sees_connects) {
        hand_over(set_remove(&plugin.stored, client) || is_from_disk ? id : NULL);
    } else {
        on_close(client, id, is_from_disk);
    }
}

/* The random part tells this broker from a clone of its machine. */
static void log_heartbeat(void)
{
    uint64_t value;
    char random[sizeof ", 0123456789abcdef"] = "";

    if (getrandom(&value, sizeof value, GRND_NONBLOCK) == sizeof value) {
        snprintf(random, sizeof random, ", %016" PRIx64, value);
    }
    LOG("heartbeat %lu, every %ld s, logging each first %s%s",
        ++plugin.heartbeats, plugin.heartbeat.seconds, what_it_sees(), random);
}

static void on_tick(void *event)
{
    struct timespec now;

    /* A refused connect leaves this behind, and it must not count for a later one. */
    hand_over(NULL);
    ((struct tick_event *)event)->next_seconds = 1; /* 2.1 sleeps until a plugin wants a tick. */
    if (clock_gettime(CLOCK_MONOTONIC, &now)) {
        return;
    }
    if (is_due(&plugin.heartbeat, now.tv_sec)) {
        log_heartbeat();
    }
    /* Each client shows again at its next request, in case a part of the log was lost. */
    if (is_due(&plugin.repeat, now.tv_sec)) {
        set_clear(&plugin.logged);
    }
}

static void (*const HANDLERS[])(void *) = {
    [EVENT_PUBLISH] = on_request,
    [EVENT_TICK] = on_tick,
    [EVENT_DISCONNECT] = on_disconnect,
    [EVENT_CONNECT] = on_connect,
    [EVENT_SUBSCRIBE] = on_request,
    [EVENT_UNSUBSCRIBE] = on_request,
    [EVENT_OFFLINE] = on_offline,
};
#define EVENT_LIMIT ((int)(sizeof HANDLERS / sizeof *HANDLERS))

static int on_event(int kind, void *event, void *userdata)
{
    (void)userdata;
    if (kind >= 0 && kind < EVENT_LIMIT && HANDLERS[kind]) {
        HANDLERS[kind](event);
    }
    return MOSQ_ERR_SUCCESS;
}

static void read_option(const struct mosquitto_opt *option)
{
    char *rest;
    long seconds = strtol(option->value, &rest, 10);
    struct timer *timer = !strcmp(option->key, "heartbeat") ? &plugin.heartbeat
                          : !strcmp(option->key, "repeat")  ? &plugin.repeat
                                                            : NULL;

    if (timer && !*rest && seconds > 0 && seconds <= MAX_OPTION_SECONDS) {
        timer->seconds = seconds;
    } else {
        mosquitto_log_printf(
            MOSQ_LOG_WARNING,
            "Warning: meterd's plugin ignores \"plugin_opt_%s %s\"; "
            "its options are heartbeat and repeat, each from 1 to %d seconds.",
            option->key, option->value, MAX_OPTION_SECONDS);
    }
}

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
    *userdata = identifier;
    if (!plugin.loads++) {
        plugin.heartbeat.seconds = DEFAULT_HEARTBEAT_SECONDS;
        plugin.repeat.seconds = DEFAULT_REPEAT_SECONDS;
    }
    for (int i = 0; i < count; i++) {
        read_option(&options[i]);
    }
    for (int kind = 0; kind < EVENT_LIMIT; kind++) {
        if (HANDLERS[kind] && !mosquitto_callback_register(identifier, kind, on_event, NULL, NULL)) {
            plugin.sees_connects |= kind == EVENT_CONNECT;
        }
    }
    LOG("logging each first %s", what_it_sees());
    return MOSQ_ERR_SUCCESS;
}

int mosquitto_plugin_cleanup(void *userdata, struct mosquitto_opt *options, int count)
{
    (void)options;
    (void)count;

    for (int kind = 0; kind < EVENT_LIMIT; kind++) {
        if (HANDLERS[kind]) {
            mosquitto_callback_unregister(userdata, kind, on_event, NULL);
        }
    }
    if (!--plugin.loads) {
        set_clear(&plugin.logged);
        set_clear(&plugin.stored);
        hand_over(NULL);
    }
    return MOSQ_ERR_SUCCESS;
}
