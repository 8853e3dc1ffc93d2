#include "table/keys.h"

#include <assert.h>

enum { HALF_AT = 5, OBJECT_AT = 6 };

void key_of_record(struct key *key, uint64_t partition, uint64_t object, struct slice name)
{
    assert(KEY_HEADER_SIZE + name.size <= sizeof key->data);
    key->data[0] = 'R';
    put_be32(key->data + 1, partition_table(partition));
    key->data[HALF_AT] = (uint8_t)partition_half(partition);
    put_be64(key->data + OBJECT_AT, object);
    if (name.size > 0)
        memcpy(key->data + KEY_HEADER_SIZE, name.data, name.size);
    key->size = KEY_HEADER_SIZE + name.size;
}

void key_after_object(struct key *key, uint64_t partition, uint64_t object)
{
    key_of_record(key, partition, object + 1, (struct slice){0});
    if (object == UINT64_MAX)
        key->data[HALF_AT]++;
}

void key_range_of_partition(uint64_t partition, struct key *from, struct key *to)
{
    key_of_record(from, partition, object_id(partition_first_prefix(partition), 0), (struct slice){0});
    key_after_object(to, partition, object_id(partition_end_prefix(partition), 0) - 1);
}
