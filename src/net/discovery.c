#include "net/discovery.h"

#include <arpa/inet.h>
#include <errno.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "net/disk_workers.h"

#define QUESTION "shoal?"
#define ANSWER "shoal!"

enum { VERSION_AT = 6, CLUSTER_AT = 10, PORT_AT = 18, PACKET_SIZE = 20 };
enum { SEEK_ROUNDS = 8, ROUND_MS = 250 };

struct packet {
    struct sockaddr_in from;
    uint32_t version;
    uint16_t port;
};

/* One address of this machine on a network that has broadcast. Both are in network order. */
struct attachment {
    in_addr_t host, mask;
};

struct responder {
    uint64_t cluster_id;
    struct sockaddr_in listen;
    int fd, stop_fd;
    pthread_t thread;
};

/* ---- Addresses ---- */

static struct sockaddr_in socket_address(in_addr_t host, uint16_t port)
{
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = host};
}

static bool resolve_outward(const char *text, struct sockaddr_in *out)
{
    struct address address;
    struct error ignored;
    struct addrinfo *found;
    if (address_parse(text, &address, &ignored) != 0 ||
        getaddrinfo(address.host, NULL, &(struct addrinfo){.ai_family = AF_INET}, &found) != 0)
        return false;
    *out = socket_address(((const struct sockaddr_in *)found->ai_addr)->sin_addr.s_addr, address.port);
    freeaddrinfo(found);
    return ntohl(out->sin_addr.s_addr) >> IN_CLASSA_NSHIFT != IN_LOOPBACKNET;
}

bool discovery_is_outward(const char *address)
{
    struct sockaddr_in resolved;
    return resolve_outward(address, &resolved);
}

/* Those that a socket bound to `host`, which may be the wildcard, can be reached at. */
static GArray *list_attachments(in_addr_t host)
{
    GArray *attachments = g_array_new(FALSE, FALSE, sizeof(struct attachment));
    struct ifaddrs *all;
    if (getifaddrs(&all) != 0)
        return attachments;
    for (const struct ifaddrs *one = all; one; one = one->ifa_next) {
        if (!one->ifa_addr || one->ifa_addr->sa_family != AF_INET || !one->ifa_netmask ||
            (one->ifa_flags & (IFF_UP | IFF_BROADCAST | IFF_LOOPBACK)) != (IFF_UP | IFF_BROADCAST))
            continue;
        struct attachment attachment = {((const struct sockaddr_in *)one->ifa_addr)->sin_addr.s_addr,
                                        ((const struct sockaddr_in *)one->ifa_netmask)->sin_addr.s_addr};
        if (host == htonl(INADDR_ANY) || host == attachment.host)
            g_array_append_val(attachments, attachment);
    }
    freeifaddrs(all);
    return attachments;
}

/* ---- Packets ---- */

/* Returns -1 with errno. Nodes on one machine share DISCOVERY_PORT, and each gets every question. */
static int open_socket(in_addr_t host, uint16_t port)
{
    struct sockaddr_in address = socket_address(host, port);
    int one = 1, shared = port != 0, fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0 || (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &shared, sizeof shared) == 0 &&
                   setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &one, sizeof one) == 0 &&
                   setsockopt(fd, IPPROTO_IP, IP_TTL, &one, sizeof one) == 0 &&
                   bind(fd, (const struct sockaddr *)&address, sizeof address) == 0))
        return fd;
    int failure = errno;
    close(fd);
    errno = failure;
    return -1;
}

/* A packet that cannot be sent is one more that is lost. */
static void send_packet(int fd, struct sockaddr_in to, const char *magic, uint64_t cluster_id, uint16_t port)
{
    uint8_t bytes[PACKET_SIZE];
    memcpy(bytes, magic, VERSION_AT);
    put_be32(bytes + VERSION_AT, DISCOVERY_VERSION);
    put_be64(bytes + CLUSTER_AT, cluster_id);
    bytes[PORT_AT] = (uint8_t)(port >> 8);
    bytes[PORT_AT + 1] = (uint8_t)port;
    sendto(fd, bytes, sizeof bytes, 0, (const struct sockaddr *)&to, sizeof to);
}

/* Returns false when there is none, or it is not meant for us. */
static bool receive_packet(int fd, const char *magic, uint64_t cluster_id, struct packet *packet)
{
    uint8_t bytes[PACKET_SIZE];
    *packet = (struct packet){0};
    socklen_t from_size = sizeof packet->from;
    if (recvfrom(fd, bytes, sizeof bytes, 0, (struct sockaddr *)&packet->from, &from_size) != PACKET_SIZE ||
        memcmp(bytes, magic, VERSION_AT) != 0 || get_be64(bytes + CLUSTER_AT) != cluster_id)
        return false;
    packet->version = get_be32(bytes + VERSION_AT);
    packet->port = (uint16_t)(bytes[PORT_AT] << 8 | bytes[PORT_AT + 1]);
    return true;
}

/* ---- Seeking ---- */

struct search {
    uint64_t cluster_id;
    GArray *sockets; /* struct pollfd. */
    GPtrArray *found;
    uint32_t other_version; /* 0 unless one was heard. */
};

static void take_answer(struct search *search, int fd)
{
    struct packet answer;
    if (!receive_packet(fd, ANSWER, search->cluster_id, &answer))
        return;
    if (answer.version != DISCOVERY_VERSION) {
        search->other_version = answer.version;
    } else if (search->found->len < DISCOVERY_FOUND_MAX) {
        struct address address = {.port = answer.port};
        inet_ntop(AF_INET, &answer.from.sin_addr, address.host, sizeof address.host);
        g_ptr_array_add(search->found, address_format(&address));
    }
}

static void seek_once(struct search *search)
{
    struct pollfd *sockets = &g_array_index(search->sockets, struct pollfd, 0);
    /* The kernel sends such a broadcast on the interface that has the socket's address, and no other. */
    for (unsigned i = 0; i < search->sockets->len; i++)
        send_packet(sockets[i].fd, socket_address(htonl(INADDR_BROADCAST), DISCOVERY_PORT), QUESTION,
                    search->cluster_id, 0);
    for (uint64_t end_ms = clock_now_ms() + ROUND_MS, now_ms; (now_ms = clock_now_ms()) < end_ms;)
        if (poll(sockets, search->sockets->len, (int)(end_ms - now_ms)) > 0)
            for (unsigned i = 0; i < search->sockets->len; i++)
                take_answer(search, sockets[i].fd);
}

int discovery_seek(uint64_t cluster_id, const char *from, GPtrArray *found, struct error *error)
{
    struct sockaddr_in own = socket_address(htonl(INADDR_ANY), 0);
    if (from && !resolve_outward(from, &own))
        return error_set(error, EHOSTUNREACH, "%s is on no local network", from);
    g_autoptr(GArray) attachments = list_attachments(own.sin_addr.s_addr);
    g_autoptr(GArray) sockets = g_array_new(FALSE, FALSE, sizeof(struct pollfd));
    for (unsigned i = 0; i < attachments->len; i++) {
        struct pollfd one = {open_socket(g_array_index(attachments, struct attachment, i).host, 0), POLLIN,
                             0};
        if (one.fd >= 0)
            g_array_append_val(sockets, one);
    }
    if (sockets->len == 0)
        return error_set(error, EHOSTUNREACH, "there is no local network to look on");

    struct search search = {cluster_id, sockets, found, 0};
    for (unsigned round = 0; round < SEEK_ROUNDS && found->len == 0; round++)
        seek_once(&search);
    for (unsigned i = 0; i < sockets->len; i++)
        close(g_array_index(sockets, struct pollfd, i).fd);
    if (found->len > 0)
        return 0;
    if (search.other_version != 0)
        return error_set(error, EPROTONOSUPPORT,
                         "a node on the local network answers in version %u, and this shoal knows only %d",
                         search.other_version, DISCOVERY_VERSION);
    return error_set(error, EHOSTUNREACH, "none answers on the local network either");
}

/* ---- Answering ---- */

/* A question of any version is answered, so that its seeker can name the difference. */
static void answer_question(const struct responder *responder)
{
    struct packet question;
    if (!receive_packet(responder->fd, QUESTION, responder->cluster_id, &question))
        return;
    g_autoptr(GArray) attachments = list_attachments(responder->listen.sin_addr.s_addr);
    for (unsigned i = 0; i < attachments->len; i++) {
        const struct attachment *own = &g_array_index(attachments, struct attachment, i);
        bool is_neighbour = ((own->host ^ question.from.sin_addr.s_addr) & own->mask) == 0;
        int fd = is_neighbour ? open_socket(own->host, 0) : -1;
        if (fd >= 0) {
            send_packet(fd, question.from, ANSWER, responder->cluster_id, ntohs(responder->listen.sin_port));
            close(fd);
        }
    }
}

static void *run_responder(void *context)
{
    const struct responder *responder = context;
    struct pollfd waits[] = {{responder->stop_fd, POLLIN, 0}, {responder->fd, POLLIN, 0}};
    while (poll(waits, G_N_ELEMENTS(waits), -1) < 0 || waits[0].revents == 0)
        answer_question(responder);
    return NULL;
}

int responder_start(uint64_t cluster_id, const char *listen, struct responder **out, struct error *error)
{
    struct responder responder = {.cluster_id = cluster_id};
    *out = NULL;
    if (!resolve_outward(listen, &responder.listen))
        return 0;
    responder.fd = open_socket(htonl(INADDR_BROADCAST), DISCOVERY_PORT);
    if (responder.fd < 0 || (responder.stop_fd = eventfd(0, EFD_CLOEXEC)) < 0) {
        error_from_errno(error, "cannot listen on UDP port %d", DISCOVERY_PORT);
        if (responder.fd >= 0)
            close(responder.fd);
        return error->code;
    }
    *out = g_memdup2(&responder, sizeof responder);
    (*out)->thread = thread_start("shoal-responder", run_responder, *out);
    return 0;
}

void responder_stop(struct responder *responder)
{
    if (!responder)
        return;
    eventfd_write(responder->stop_fd, 1);
    pthread_join(responder->thread, NULL);
    close(responder->stop_fd);
    close(responder->fd);
    g_free(responder);
}
