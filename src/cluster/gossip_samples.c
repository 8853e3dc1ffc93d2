/* Samples wander: each that arrives takes the place of a kept one, and each check passes some on. */
#include "cluster/gossip_i.h"

#include <assert.h>

#include "base/protobuf.h"

enum { SAMPLE_PERIODS_MAX = 30 };

static void fill(struct sample *sample, uint64_t node, int64_t born_ms, struct slice payload)
{
    assert(payload.size <= GOSSIP_PAYLOAD_MAX);
    *sample = (struct sample){.node = payload.size > 0 ? node : 0, .born_ms = born_ms, .size = payload.size};
    if (payload.size > 0)
        memcpy(sample->payload, payload.data, payload.size);
}

void gossip_set_payload(struct gossip *gossip, struct slice payload)
{
    fill(&gossip->own_sample, host_id(gossip->host), 0, payload);
}

void gossip_watch_samples(struct gossip *gossip, gossip_sampler *sampler, void *context)
{
    gossip->sampler = sampler;
    gossip->sampler_context = context;
}

static bool is_worth_having(const struct gossip *gossip, uint64_t node, uint64_t age_ms)
{
    return age_ms <= SAMPLE_PERIODS_MAX * gossip->options.settings->gossip_period_ms &&
           roster_has(gossip, node) && !rumors_accuse(gossip, node);
}

size_t samples_pick(struct gossip *gossip, Wire__GossipSample picked[SAMPLES_SENT])
{
    int64_t now_ms = (int64_t)host_now_ms(gossip->host);
    size_t start = host_random(gossip->host) % SAMPLES_KEPT, count = 0;
    gossip->own_sample.born_ms = now_ms;
    for (size_t i = 0; i < SAMPLES_SENT; i++) {
        const struct sample *sample =
            i == 0 ? &gossip->own_sample : &gossip->samples[(start + i) % SAMPLES_KEPT];
        uint64_t age_ms = (uint64_t)(now_ms - sample->born_ms);
        if (sample->node == 0 || !is_worth_having(gossip, sample->node, age_ms))
            continue;
        Wire__GossipSample *wire = &picked[count++];
        wire__gossip_sample__init(wire);
        wire->node = sample->node;
        wire->age_ms = age_ms;
        wire->payload = field_of_slice(slice_of(sample->payload, sample->size));
    }
    return count;
}

static struct sample *place_for(struct gossip *gossip, uint64_t node)
{
    for (size_t i = 0; i < SAMPLES_KEPT; i++)
        if (gossip->samples[i].node == node)
            return &gossip->samples[i];
    return &gossip->samples[host_random(gossip->host) % SAMPLES_KEPT];
}

void samples_take(struct gossip *gossip, const Wire__Gossip *body)
{
    for (size_t i = 0; i < MIN(body->n_samples, SAMPLES_SENT); i++) {
        const Wire__GossipSample *wire = body->samples[i];
        struct gossip_sample heard = {wire->node, wire->age_ms, slice_of_field(wire->payload)};
        if (heard.node == host_id(gossip->host) || heard.payload.size > GOSSIP_PAYLOAD_MAX ||
            !is_worth_having(gossip, heard.node, heard.age_ms))
            continue;
        int64_t born_ms = (int64_t)host_now_ms(gossip->host) - (int64_t)heard.age_ms;
        struct sample *place = place_for(gossip, heard.node);
        if (place->node != heard.node || place->born_ms < born_ms)
            fill(place, heard.node, born_ms, heard.payload);
        if (gossip->sampler)
            gossip->sampler(gossip->sampler_context, &heard);
    }
}
