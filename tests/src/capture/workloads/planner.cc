// A journey planner. It is compiled and never run: the compiler's heap is the point.
#include <algorithm>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <future>
#include <iomanip>
#include <iostream>
#include <map>
#include <optional>
#include <queue>
#include <regex>
#include <string>
#include <unordered_map>
#include <vector>

using Minutes = std::chrono::minutes;

struct Leg {
    std::string to;
    Minutes departs, arrives;
};

using Timetable = std::unordered_map<std::string, std::vector<Leg>>;

static Timetable read_timetable(const std::filesystem::path &folder)
{
    const std::regex format(R"((\w+) (\d+) -> (\w+) (\d+))");
    Timetable timetable;
    for (const auto &entry : std::filesystem::directory_iterator(folder)) {
        std::ifstream file(entry.path());
        std::smatch match;
        for (std::string line; std::getline(file, line);)
            if (std::regex_match(line, match, format))
                timetable[match[1]].push_back(
                    {match[3], Minutes(std::stoi(match[2])), Minutes(std::stoi(match[4]))});
    }
    for (auto &[stop, legs] : timetable)
        std::stable_sort(legs.begin(), legs.end(),
                         [](const Leg &a, const Leg &b) { return a.departs < b.departs; });
    return timetable;
}

static std::optional<Minutes> earliest(const Timetable &timetable, std::string from, std::string to)
{
    using Arrival = std::pair<Minutes, std::string>;
    std::priority_queue<Arrival, std::vector<Arrival>, std::greater<>> open;
    std::map<std::string, Minutes> reached;
    open.emplace(Minutes(0), from);
    while (!open.empty()) {
        const auto [time, stop] = open.top();
        open.pop();
        if (stop == to)
            return time;
        if (!reached.emplace(stop, time).second || !timetable.count(stop))
            continue;
        for (const Leg &leg : timetable.at(stop))
            if (leg.departs >= time)
                open.emplace(leg.arrives, leg.to);
    }
    return std::nullopt;
}

int main()
{
    const Timetable timetable = read_timetable("lines");
    std::vector<std::future<std::optional<Minutes>>> answers;
    for (std::string from, to; std::cin >> from >> to;)
        answers.push_back(std::async(earliest, std::cref(timetable), from, to));
    for (auto &answer : answers)
        if (const auto time = answer.get())
            std::cout << std::setw(6) << time->count() << '\n';
}
