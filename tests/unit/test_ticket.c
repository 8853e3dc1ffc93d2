/* Tickets are issued, written, passed around and read back. */
#include "unit/testing.h"

#include <errno.h>
#include <sys/stat.h>

#include "cluster/ticket.h"
#include "unit/scratch.h"

static struct ticket *admin;
static char *admin_text;

static char *text_of(const struct ticket *ticket)
{
    g_autoptr(GBytes) text = ticket_format(ticket);
    return g_strdup(g_bytes_get_data(text, NULL));
}

static int make_admin(void **state G_GNUC_UNUSED)
{
    struct error error;
    assert_int_equal(ticket_new_cluster(&admin, &error), 0);
    assert_true(ticket_add_address(admin, "127.0.0.1:7400") && ticket_add_address(admin, "[::1]:7401"));
    admin_text = text_of(admin);
    return 0;
}

static int free_admin(void **state G_GNUC_UNUSED)
{
    ticket_free(admin);
    g_free(admin_text);
    return 0;
}

static char *edited(const char *old, const char *new)
{
    GString *text = g_string_new(admin_text);
    assert_true(g_string_replace(text, old, new, 0) > 0);
    return g_string_free(text, FALSE);
}

/* Returns the ticket's text as it would be written again, or NULL. */
static char *read_back(struct slice text, struct error *error)
{
    struct ticket *ticket;
    if (ticket_parse("pasted", text, &ticket, error) != 0)
        return NULL;
    char *again = text_of(ticket);
    ticket_free(ticket);
    return again;
}

static void assert_refused(const char *text, int code, const char *cause)
{
    struct error error = {0};
    g_autofree char *again = read_back(slice_of_text(text), &error);
    if (again || error.code != code || !strstr(error.text, cause) || !strstr(error.text, "pasted"))
        fail_msg("expected \"%s\", but got \"%s\"", cause, error.text);
}

static void a_lost_admin_ticket_is_issued_again_from_the_private_file_of_a_node(void **state)
{
    g_autofree char *path = g_build_filename(*state, "identity", NULL);
    struct ticket *node, *again;
    struct error error;
    uint64_t id = node_id_new();
    assert_int_equal(ticket_issue_node(admin, id, &node, &error), 0);
    assert_int_equal(ticket_write(node, path, &error), 0);
    ticket_free(node);
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    assert_int_equal(status.st_mode & 07777, 0600);

    assert_int_equal(ticket_read(path, &node, &error), 0);
    assert_int_equal(node->identity.credentials.subject.node_id, id);
    assert_int_equal(ticket_issue(node, ROLE_ADMIN, &again, &error), 0);
    assert_int_equal(identity_verify(&again->identity, &error), 0);
    const struct subject *subject = &again->identity.credentials.subject;
    assert_int_equal(subject->role, ROLE_ADMIN);
    assert_int_equal(subject->cluster_id, admin->identity.credentials.subject.cluster_id);
    assert_string_equal(again->addresses[1], "[::1]:7401");
    ticket_free(again);
    ticket_free(node);
}

static void other_tickets_cannot_issue(void **state G_GNUC_UNUSED)
{
    for (enum role role = ROLE_READER; role < ROLE_ADMIN; role++) {
        struct ticket *ticket, *issued;
        struct error error;
        assert_int_equal(ticket_issue(admin, role, &ticket, &error), 0);
        g_autofree char *text = text_of(ticket);
        g_autofree char *again = read_back(slice_of_text(text), &error);
        assert_non_null(again);
        assert_null(strstr(text, "authority-key"));
        assert_int_equal(ticket_issue_node(ticket, node_id_new(), &issued, &error), EPERM);
        ticket_free(ticket);
    }
}

static void a_ticket_holds_eight_different_addresses(void **state G_GNUC_UNUSED)
{
    struct ticket *ticket;
    struct error error;
    assert_int_equal(ticket_new_cluster(&ticket, &error), 0);
    assert_false(ticket_add_address(ticket, "a\nkey = b:1"));
    for (unsigned i = 0; i < 20; i++) {
        g_autofree char *address = g_strdup_printf("localhost:%u", 7400 + i / 2);
        assert_int_equal(ticket_add_address(ticket, address), i < 16);
    }
    assert_int_equal(ticket->address_count, 8);
    ticket_free(ticket);
}

static void a_mailed_ticket_reads_the_same(void **state G_GNUC_UNUSED)
{
    const char *edits[][2] = {
        {"\n", " \r\n\r\n    "}, {" = ", "\u00a0=\u00a0"}, {"role = admin", "Role: 'Admin'"}};
    for (size_t i = 0; i < G_N_ELEMENTS(edits); i++) {
        struct error error;
        g_autofree char *text = edited(edits[i][0], edits[i][1]);
        g_autofree char *again = read_back(slice_of_text(text), &error);
        assert_string_equal(again ? again : error.text, admin_text);
    }
    g_auto(GStrv) lines = g_strsplit(admin_text, "\n", 0);
    for (char **line = lines; *line; line++)
        assert_in_range(strlen(*line), 0, 72);
}

static void a_ticket_cut_short_anywhere_is_refused(void **state G_GNUC_UNUSED)
{
    for (size_t size = 0; size < strlen(admin_text) - 1; size += size % 7 + 1) {
        struct error error;
        assert_null(read_back(slice_of(admin_text, size), &error));
    }
}

static void a_changed_character_is_refused_or_changes_nothing(void **state G_GNUC_UNUSED)
{
    for (size_t at = (size_t)(strstr(admin_text, "authority =") - admin_text); at < strlen(admin_text);
         at += 3) {
        g_autofree char *text = g_strdup(admin_text);
        text[at] = text[at] == 'A' ? 'B' : 'A';
        struct error error;
        g_autofree char *again = read_back(slice_of_text(text), &error);
        if (again)
            assert_string_equal(again, admin_text);
    }
}

static void a_bad_ticket_is_refused_with_the_reason(void **state G_GNUC_UNUSED)
{
    assert_refused("", EINVAL, "not a shoal ticket");
    assert_refused("[mount]\nversion = 1\n", EINVAL, "not a shoal ticket");
    assert_refused("Dear all,\n", EINVAL, "not a shoal ticket");
    const struct {
        const char *old, *new, *cause;
        int code;
    } edits[] = {
        {"version = 1", "version = 2", "version \"2\"", EPROTONOSUPPORT},
        {"role = admin", "role = reader", "pasted:6: role", EINVAL},
        {"127.0.0.1:7400", "127.0.0.1", "pasted:7: address", EINVAL},
        {"address = [", "adress = [", "pasted:8: a ticket has no such key", EINVAL},
        {"authority-key", "# ", "the authority's key is missing", EINVAL},
        {"\nkey", "\n# ", "cut short", EINVAL},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(edits); i++) {
        g_autofree char *text = edited(edits[i].old, edits[i].new);
        assert_refused(text, edits[i].code, edits[i].cause);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_lost_admin_ticket_is_issued_again_from_the_private_file_of_a_node,
                                        scratch_setup, scratch_teardown),
        cmocka_unit_test(other_tickets_cannot_issue),
        cmocka_unit_test(a_ticket_holds_eight_different_addresses),
        cmocka_unit_test(a_mailed_ticket_reads_the_same),
        cmocka_unit_test(a_ticket_cut_short_anywhere_is_refused),
        cmocka_unit_test(a_changed_character_is_refused_or_changes_nothing),
        cmocka_unit_test(a_bad_ticket_is_refused_with_the_reason),
    };
    return cmocka_run_group_tests(tests, make_admin, free_admin);
}
