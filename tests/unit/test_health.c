/* What `status` and `wait` conclude from the nodes' reports. */
#include "unit/testing.h"

#include "node/health.h"
#include "unit/catalogs.h"
#include "unit/surveys.h"

/* Of a cluster with one volume, in which the first `answering` nodes say that all is well. */
static struct survey *sound_survey(unsigned nodes, unsigned copies, unsigned answering)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(nodes);
    add_volume_on_all(catalog, "main", copies);
    struct survey *survey = survey_new(catalog);
    for (unsigned node = 1; node <= answering; node++)
        survey_add(survey, node, sound_report(catalog, node, 0));
    return survey;
}

static const struct catalog_group *last_block_group(const struct survey *survey)
{
    const struct catalog_table *volume = catalog_find_volume(survey->catalog, "main");
    return &volume->groups[volume->group_count - 1];
}

static Wire__GroupReport *in_slot(const struct survey *survey, unsigned slot)
{
    const struct catalog_group *group = last_block_group(survey);
    return (Wire__GroupReport *)survey_group(survey, group->plan.members[slot].node, group->partition);
}

/* `outstanding` and `warning` are parts of the first of each, or NULL if there must be none. */
static void expect(const struct survey *survey, const struct survey *earlier, enum health health,
                   const char *outstanding, const char *warning)
{
    struct assessment assessment;
    assessment_init(&assessment, survey, earlier);
    assert_string_equal(health_name(assessment.health), health_name(health));
    assert_int_equal(assessment.outstanding->len > 0, outstanding != NULL);
    assert_int_equal(assessment.warnings->len > 0, warning != NULL);
    if (outstanding)
        assert_non_null(strstr(assessment.outstanding->pdata[0], outstanding));
    if (warning)
        assert_non_null(strstr(g_array_index(assessment.warnings, struct warning, 0).problem, warning));
    assessment_fini(&assessment);
}

static void a_sound_cluster_is_ok_and_small_ones_are_warned(void **state G_GNUC_UNUSED)
{
    const char *warnings[] = {NULL, "only 1 of its 3 copies", "only two nodes", NULL, NULL};
    for (unsigned nodes = 1; nodes <= 4; nodes++) {
        struct survey *survey = sound_survey(nodes, 3, nodes);
        expect(survey, NULL, HEALTH_OK, NULL, warnings[nodes]);
        survey_free(survey);
    }
}

static void one_copy_is_never_called_safe(void **state G_GNUC_UNUSED)
{
    struct survey *survey = sound_survey(3, 1, 3);
    struct assessment assessment;
    assessment_init(&assessment, survey, NULL);
    assert_non_null(strstr(assessment.summary, "not safe"));
    assessment_fini(&assessment);
    survey_free(survey);
}

static void a_dead_node_degrades_once_the_others_have_taken_its_homes(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(3);
    struct survey *survey = survey_new(catalog);
    survey_add(survey, 1, sound_report(catalog, 1, 0));
    survey_add(survey, 2, sound_report(catalog, 2, 0));
    expect(survey, NULL, HEALTH_DEGRADED, "node3 is down", "node3 at 127.0.0.1:7403");
    survey_free(survey);
}

static void a_group_without_a_home_is_unavailable_and_passing_only_with_a_majority(void **state G_GNUC_UNUSED)
{
    for (unsigned answering = 1; answering <= 2; answering++) {
        struct survey *survey = sound_survey(3, 3, answering);
        struct assessment assessment;
        assessment_init(&assessment, survey, NULL);
        assert_int_equal(assessment.health, HEALTH_UNAVAILABLE);
        assert_int_equal(assessment.passing, answering == 2);
        assessment_fini(&assessment);
        survey_free(survey);
    }
}

static void a_learner_a_laggard_or_an_old_incarnation_is_not_a_copy(void **state G_GNUC_UNUSED)
{
    for (unsigned fault = 0; fault < 3; fault++) {
        struct survey *survey = sound_survey(3, 3, 3);
        Wire__MemberReport *member = in_slot(survey, 0)->members[2];
        member->votes = fault != 0;
        member->level = fault != 1;
        member->incarnation += fault == 2;
        expect(survey, NULL, HEALTH_DEGRADED, "1 partition catching up", "behind");
        survey_free(survey);
    }
}

static void blocks_on_their_way_delay_wait_but_only_missed_ones_degrade(void **state G_GNUC_UNUSED)
{
    struct survey *earlier = sound_survey(3, 3, 3), *survey = sound_survey(3, 3, 3);
    in_slot(survey, 0)->blocks = in_slot(survey, 0)->digest = 12;
    expect(survey, earlier, HEALTH_OK, "1 partition moving", NULL);
    in_slot(survey, 1)->blocks = in_slot(survey, 1)->digest = 9;
    expect(survey, earlier, HEALTH_DEGRADED, "1 partition catching up", "behind");
    survey_free(earlier);
    survey_free(survey);
}

static void a_spare_may_keep_blocks_only_while_a_holder_is_full(void **state G_GNUC_UNUSED)
{
    struct survey *survey = sound_survey(3, 2, 3);
    in_slot(survey, 2)->blocks = 4;
    expect(survey, NULL, HEALTH_OK, "1 partition moving", NULL);
    in_slot(survey, 1)->blocks = in_slot(survey, 1)->digest = 6;
    ((Wire__NodeReport *)survey_report(survey, last_block_group(survey)->plan.members[1].node))->full = true;
    expect(survey, NULL, HEALTH_OK, NULL, "is full");
    survey_free(survey);
}

static void a_full_holder_that_lacks_blocks_degrades_but_is_not_waited_for(void **state G_GNUC_UNUSED)
{
    struct survey *survey = sound_survey(3, 3, 3);
    in_slot(survey, 1)->blocks = in_slot(survey, 1)->digest = 6;
    ((Wire__NodeReport *)survey_report(survey, last_block_group(survey)->plan.members[1].node))->full = true;
    expect(survey, NULL, HEALTH_DEGRADED, NULL, "is full");
    survey_free(survey);
}

static void a_failing_disk_is_named_with_its_cause(void **state G_GNUC_UNUSED)
{
    struct survey *survey = sound_survey(3, 3, 3);
    Wire__NodeReport *report = (Wire__NodeReport *)survey_report(survey, 2);
    report->full = true;
    report->disk_failure = strdup("Input/output error");
    expect(survey, NULL, HEALTH_OK, NULL, "node2 takes no blocks, as its disk fails: Input/output error");
    survey_free(survey);
}

static void tidying_delays_wait_without_harming_health(void **state G_GNUC_UNUSED)
{
    struct survey *survey = sound_survey(3, 3, 3);
    in_slot(survey, 0)->tidying = true;
    expect(survey, NULL, HEALTH_OK, "1 partition tidying", NULL);
    survey_free(survey);
}

static void a_joined_node_is_waited_for_only_once_it_runs(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(1);
    struct catalog_node *joined = add_numbered_node(catalog, 2);
    joined->member.incarnation = 0;
    struct survey *survey = survey_new(catalog);
    survey_add(survey, 1, sound_report(catalog, 1, 0));
    expect(survey, NULL, HEALTH_OK, NULL, "never run");
    survey_add(survey, 2, sound_report(catalog, 2, 0));
    expect(survey, NULL, HEALTH_DEGRADED, "not yet registered", "being made");
    joined->member.incarnation = 102;
    expect(survey, NULL, HEALTH_DEGRADED, "yet to plan", "being made");
    survey_free(survey);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_sound_cluster_is_ok_and_small_ones_are_warned),
        cmocka_unit_test(one_copy_is_never_called_safe),
        cmocka_unit_test(a_dead_node_degrades_once_the_others_have_taken_its_homes),
        cmocka_unit_test(a_group_without_a_home_is_unavailable_and_passing_only_with_a_majority),
        cmocka_unit_test(a_learner_a_laggard_or_an_old_incarnation_is_not_a_copy),
        cmocka_unit_test(blocks_on_their_way_delay_wait_but_only_missed_ones_degrade),
        cmocka_unit_test(a_spare_may_keep_blocks_only_while_a_holder_is_full),
        cmocka_unit_test(a_full_holder_that_lacks_blocks_degrades_but_is_not_waited_for),
        cmocka_unit_test(a_failing_disk_is_named_with_its_cause),
        cmocka_unit_test(tidying_delays_wait_without_harming_health),
        cmocka_unit_test(a_joined_node_is_waited_for_only_once_it_runs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
