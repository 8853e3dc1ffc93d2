/* base/protobuf.h: packing and unpacking of any protobuf-c message. */
#pragma once
#include <protobuf-c/protobuf-c.h>

#include "base/bytes.h"

GBytes *protobuf_pack(const void *message);
/* Returns NULL when the bytes are not a `type`. Release the result with protobuf_free, and do not
 * free or replace its parts one by one. */
void *protobuf_unpack(const ProtobufCMessageDescriptor *type, struct slice bytes);
/* Accepts NULL. */
void protobuf_free(void *message);

static inline struct slice slice_of_field(ProtobufCBinaryData field)
{
    return slice_of(field.data, field.len);
}

/* For building a message that is only packed: the bytes stay borrowed and unchanged. */
static inline ProtobufCBinaryData field_of_slice(struct slice slice)
{
    return (ProtobufCBinaryData){slice.size, (uint8_t *)slice.data};
}
