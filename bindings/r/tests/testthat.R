testthat::test_check("topicstream")
