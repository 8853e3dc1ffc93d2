#include "base/protobuf.h"

GBytes *protobuf_pack(const void *message)
{
    size_t size = protobuf_c_message_get_packed_size(message);
    uint8_t *packed = g_malloc(size + 1); /* Never NULL, even for an empty message. */
    protobuf_c_message_pack(message, packed);
    return g_bytes_new_take(packed, size);
}

void *protobuf_unpack(const ProtobufCMessageDescriptor *type, struct slice bytes)
{
    return protobuf_c_message_unpack(type, NULL, bytes.size, bytes.data);
}

void protobuf_free(void *message)
{
    if (message)
        protobuf_c_message_free_unpacked(message, NULL);
}
