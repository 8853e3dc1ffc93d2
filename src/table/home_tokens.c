/* Who holds which token at a home.
 *
 * The home may believe that a client holds more than it does, which costs a recall. It must never believe
 * less. So each grant has a serial, and a release counts only for grants that its sender had heard of. */
#include "table/home.h"

enum {
    RECALL_AGAIN_MS = 200,
    /* This many rounds of recalls, each within CONTENTION_MS of the last, make an object contended. It
     * stays so while it is changed that often and more than one client uses it. */
    CONTENTION_ROUNDS = 3,
    CONTENTION_MS = 1000,
    TRIM_STEP = 256,
    TRIM_EVERY_MS = 20,
};

/* All that a home knows about one object. */
struct guard {
    uint64_t object;
    struct token *tokens;
    unsigned changing, rounds;
    uint64_t last_client;
    uint64_t mixed_ms; /* When a client last followed another. */
    uint64_t recalled_ms, contended_until_ms;
    GList link; /* Its data is set while in home->lingering. */
};

struct token {
    struct guard *guard;
    struct tenant *tenant;
    struct token *next;
    uint64_t serial;
    uint64_t held_until_ms;
    uint64_t recall_sent_ms; /* 0 unless it is being recalled. */
    uint64_t answered_ms;
    uint8_t level, keep;
    GList home_link, tenant_link;
};

/* ---- Guards and tokens ---- */

static struct guard *find_guard(struct home *home, uint64_t object)
{
    return g_hash_table_lookup(home->guards, &object);
}

static struct guard *make_guard(struct home *home, uint64_t object)
{
    struct guard *guard = find_guard(home, object);
    if (!guard) {
        guard = g_new0(struct guard, 1);
        guard->object = object;
        g_hash_table_insert(home->guards, &guard->object, guard);
    }
    return guard;
}

static bool is_recent(struct home *home, uint64_t then_ms, uint64_t span_ms)
{
    return then_ms != 0 && host_now_ms(home->host) - then_ms < span_ms;
}

static bool is_contended(struct home *home, const struct guard *guard)
{
    return guard && host_now_ms(home->host) < guard->contended_until_ms;
}

/* Frees a guard that has no more to tell; one that has only history lingers. */
static void settle(struct home *home, struct guard *guard)
{
    if (guard->tokens || guard->changing > 0 || guard->link.data)
        return;
    if (is_recent(home, guard->mixed_ms, TOKEN_LATELY_MS) || is_contended(home, guard)) {
        guard->link.data = guard;
        g_queue_push_tail_link(&home->lingering, &guard->link);
        home_wake(home, TOKEN_LATELY_MS);
    } else {
        g_hash_table_remove(home->guards, &guard->object);
    }
}

static void note_use(struct home *home, struct guard *guard, uint64_t client)
{
    if (guard->last_client != client && g_hash_table_contains(home->tenants, &guard->last_client))
        guard->mixed_ms = host_now_ms(home->host);
    guard->last_client = client;
}

static struct token *find_token(const struct guard *guard, const struct tenant *tenant)
{
    struct token *token = guard ? guard->tokens : NULL;
    while (token && token->tenant != tenant)
        token = token->next;
    return token;
}

static struct token *raise_token(struct home *home, struct tenant *tenant, struct guard *guard,
                                 enum token_level level)
{
    struct token *token = find_token(guard, tenant);
    if (token) {
        g_queue_unlink(&home->tokens, &token->home_link);
    } else {
        token = g_new(struct token, 1);
        *token =
            (struct token){guard, tenant, guard->tokens, .home_link.data = token, .tenant_link.data = token};
        guard->tokens = token;
        g_queue_push_tail_link(&tenant->tokens, &token->tenant_link);
        if (++home->homes->tokens > home->homes->options.tokens_max)
            home_wake(home, 0);
    }
    g_queue_push_tail_link(&home->tokens, &token->home_link);
    token->level = MAX(token->level, level);
    token->serial = ++home->serial;
    return token;
}

static void remove_token(struct home *home, struct token *token)
{
    struct guard *guard = token->guard;
    struct token **link = &guard->tokens;
    while (*link != token)
        link = &(*link)->next;
    *link = token->next;
    g_queue_unlink(&home->tokens, &token->home_link);
    g_queue_unlink(&token->tenant->tokens, &token->tenant_link);
    home->homes->tokens--;
    g_free(token);
    settle(home, guard);
}

/* ---- Recalling ---- */

/* Returns whether this began a recall, rather than repeated one or had to put it off. */
static bool recall(struct home *home, struct token *token, enum token_level keep)
{
    uint64_t now_ms = host_now_ms(home->host);
    if (now_ms < token->held_until_ms) {
        home_wake(home, token->held_until_ms - now_ms);
        return false;
    }
    bool begins = token->recall_sent_ms == 0;
    if (!begins && keep >= token->keep && is_recent(home, token->recall_sent_ms, RECALL_AGAIN_MS))
        return false;
    token->keep = begins ? keep : MIN(keep, token->keep);
    token->recall_sent_ms = now_ms;

    Wire__TokenList tokens = WIRE__TOKEN_LIST__INIT;
    tokens.n_objects = 1;
    tokens.objects = &token->guard->object;
    tokens.levels = (ProtobufCBinaryData){1, &token->keep};
    Wire__TokenNotice notice = WIRE__TOKEN_NOTICE__INIT;
    notice.partition = home->partition;
    notice.tenure = token->tenant->tenure;
    notice.term = home->term;
    notice.serial = home->serial;
    notice.tokens = &tokens;
    host_send(home->host, token->tenant->client, WIRE__HOME_KIND__HOME_KIND_RECALL, &notice, NULL);
    return begins;
}

static bool is_in_the_way(const struct token *token, const struct need *need)
{
    return token->tenant->client != need->client && token->level > need->others_at_most;
}

bool tokens_way_is_clear(struct home *home, const struct need *need)
{
    const struct guard *guard = find_guard(home, need->object);
    for (const struct token *token = guard ? guard->tokens : NULL; token; token = token->next)
        if (is_in_the_way(token, need))
            return false;
    return true;
}

static void count_round(struct home *home, struct guard *guard)
{
    guard->rounds = is_recent(home, guard->recalled_ms, CONTENTION_MS) ? guard->rounds + 1 : 1;
    guard->recalled_ms = guard->mixed_ms = host_now_ms(home->host);
    if (guard->rounds >= CONTENTION_ROUNDS)
        guard->contended_until_ms = guard->recalled_ms + CONTENTION_MS;
}

enum way tokens_clear_way(struct home *home, const struct need *need)
{
    struct guard *guard = find_guard(home, need->object);
    bool may_share = need->others_at_most == TOKEN_SHARED && !is_contended(home, guard);
    enum way way = WAY_CLEAR;
    bool began = false;
    for (struct token *token = guard ? guard->tokens : NULL; token; token = token->next) {
        if (!is_in_the_way(token, need))
            continue;
        if (token->level == TOKEN_PIN && token->answered_ms >= need->since_ms)
            return WAY_IN_USE;
        began |= recall(home, token, may_share ? TOKEN_SHARED : TOKEN_NONE);
        way = WAY_RECALLING;
    }
    if (began)
        count_round(home, guard);
    return way;
}

void tokens_release(struct home *home, struct tenant *tenant, const Wire__TokenNotice *notice)
{
    const Wire__TokenList *kept = notice->tokens;
    if (!kept || kept->levels.len != kept->n_objects)
        return;
    for (size_t i = 0; i < kept->n_objects; i++) {
        struct token *token = find_token(find_guard(home, kept->objects[i]), tenant);
        if (!token || token->serial > notice->serial)
            continue;
        token->level = MIN(token->level, kept->levels.data[i]);
        token->recall_sent_ms = 0;
        token->answered_ms = host_now_ms(home->host);
        if (token->level == TOKEN_NONE)
            remove_token(home, token);
    }
}

void tokens_drop_all(struct home *home, struct tenant *tenant)
{
    while (tenant->tokens.head)
        remove_token(home, tenant->tokens.head->data);
}

/* ---- Granting ---- */

enum token_level tokens_on_offer(struct home *home, struct tenant *tenant, uint64_t object,
                                 const Wire__Read *read)
{
    if (!tenant)
        return TOKEN_NONE;
    struct guard *guard = find_guard(home, object);
    struct token *own = find_token(guard, tenant);
    if (own && own->recall_sent_ms != 0) {
        recall(home, own, own->keep); /* The recall or its answer may have been lost. */
        return TOKEN_NONE;
    }
    /* Trimming starts at the limit, and gets a quarter more to work in. */
    unsigned limit = home->homes->options.tokens_max;
    bool full = !own && home->homes->tokens >= limit + limit / 4;
    bool withheld = (full || is_contended(home, guard)) && read->hold_ms == 0;
    enum token_level level = withheld ? TOKEN_NONE : (enum token_level)read->want;
    return read->pin ? MAX(level, TOKEN_PIN) : level;
}

void tokens_grant(struct home *home, uint64_t client, struct tenant *tenant, uint64_t object,
                  enum token_level level, uint32_t hold_ms, Wire__ObjectState *state)
{
    struct guard *guard = level == TOKEN_NONE ? find_guard(home, object) : make_guard(home, object);
    if (guard)
        note_use(home, guard, client);
    if (!guard || level == TOKEN_NONE)
        return;
    struct token *token = raise_token(home, tenant, guard, level);
    if (hold_ms > 0)
        token->held_until_ms = host_now_ms(home->host) + MIN(hold_ms, TOKEN_HOLD_MS_MAX);
    state->granted = (Wire__TokenLevel)level;
    state->pinned_elsewhere = guard->tokens->next != NULL;
    state->seen_elsewhere = is_recent(home, guard->mixed_ms, TOKEN_LATELY_MS);
}

void tokens_install(struct home *home, struct tenant *tenant, uint64_t object, enum token_level level)
{
    raise_token(home, tenant, make_guard(home, object), level);
}

/* ---- Changes ---- */

void tokens_begin_change(struct home *home, uint64_t client, uint64_t object)
{
    struct guard *guard = make_guard(home, object);
    guard->changing++;
    note_use(home, guard, client);
    if (is_contended(home, guard) && is_recent(home, guard->mixed_ms, CONTENTION_MS))
        guard->contended_until_ms = host_now_ms(home->host) + CONTENTION_MS;
}

void tokens_end_change(struct home *home, uint64_t object)
{
    struct guard *guard = find_guard(home, object);
    guard->changing--;
    settle(home, guard);
}

bool tokens_is_changing(struct home *home, uint64_t object)
{
    const struct guard *guard = find_guard(home, object);
    return guard && guard->changing > 0;
}

/* ---- Staying small ---- */

static void trim(struct home *home)
{
    unsigned count = MIN(home->homes->tokens - home->homes->options.tokens_max, TRIM_STEP);
    for (count = MIN(count, home->tokens.length); count > 0; count--) {
        GList *link = g_queue_pop_head_link(&home->tokens);
        g_queue_push_tail_link(&home->tokens, link);
        recall(home, link->data, TOKEN_NONE);
    }
}

void tokens_tick(struct home *home)
{
    uint64_t now_ms = host_now_ms(home->host);
    if (home->homes->tokens > home->homes->options.tokens_max && now_ms >= home->trim_due_ms) {
        home->trim_due_ms = now_ms + TRIM_EVERY_MS;
        trim(home);
    }
    if (home->homes->tokens > home->homes->options.tokens_max)
        home_wake(home, HOME_TICK_MS);
    if (now_ms >= home->linger_due_ms) {
        home->linger_due_ms = now_ms + TOKEN_LATELY_MS;
        for (unsigned count = home->lingering.length; count > 0; count--) {
            struct guard *guard = g_queue_pop_head_link(&home->lingering)->data;
            guard->link.data = NULL;
            settle(home, guard);
        }
    }
    if (home->lingering.length > 0)
        home_wake(home, TOKEN_LATELY_MS);
}
