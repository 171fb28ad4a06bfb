// Instantiates containers for KINDS kinds of record. It is only compiled.
#include <map>
#include <utility>
#include <vector>

template <int Kind> struct Record {
    int id;
    long fields[Kind % 7 + 1];
};

template <int Kind> std::size_t enter(int id)
{
    static std::map<int, std::vector<Record<Kind>>> records;
    records[id].push_back({id, {}});
    return records.size();
}

template <int... Kind> std::size_t enter_all(std::integer_sequence<int, Kind...>)
{
    return (enter<Kind>(Kind) + ...);
}

int main()
{
    return enter_all(std::make_integer_sequence<int, KINDS>());
}
